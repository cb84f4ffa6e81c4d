# The CUDA back end (docs/gpu.md), built if nvcc is found. Settings:
#   CUDA=0 leaves it out, as SANITIZE=1 does; CUDA=1 insists on it
#   CUDA_ARCHS=native, or a list such as "89 90"
#   CUDA_HOME=folder or NVCC=program; CUDNN_HOME=folder, or CUDNN=0; NCCL_HOME=folder, or NCCL=0
#   NVCCFLAGS

NVCC ?= $(firstword $(wildcard $(addsuffix /bin/nvcc,$(CUDA_HOME) $(CUDA_PATH))) \
    $(shell command -v nvcc) $(wildcard /usr/local/cuda/bin/nvcc))
CUDA ?= $(if $(SANITIZERS),0,$(if $(NVCC),1,0))

# Only device.c asks whether the back end is there, so only it follows the setting.
CUDA_CHOICE := $(call remember,$(BUILD)/obj/kernels/cuda/choice,$(CUDA))
$(BUILD)/obj/kernels/device.o: $(CUDA_CHOICE)
$(CUDA_CHOICE):
	@mkdir -p $(@D) && touch $@

# For `uaflow bench plan`, every build also compiles the kernels' host code without CUDA
# (kernels/dry_run.h). That needs a C++ compiler, but no C++ library at run time.
NVIDIA_CALLERS := $(patsubst %,kernels/cuda/%.cu,device library memory uploads replay cublas cudnn \
    cudnn_graph)
DRY_RUN_SOURCES := kernels/cuda/dry_run/device.cpp \
    $(filter-out $(NVIDIA_CALLERS),$(wildcard kernels/cuda/*.cu))
OBJECTS += $(DRY_RUN_SOURCES:%=$(BUILD)/obj/dry_run/%.o)

$(BUILD)/obj/dry_run/%.o: % $(FLAGS_STAMP)
	$(call say,CXX)$(CC) -x c++ -std=c++17 -I. $(CPPFLAGS) -DUA_DRY_RUN -fno-exceptions -fno-rtti \
	    -Wall -Wno-unused $(filter -Werror,$(WARNINGS)) -fPIC -fvisibility=hidden -MMD -MP \
	    $(SANITIZERS) $(CFLAGS) -c $< -o $@

ifeq ($(CUDA),1)
NVCC_ARCHS := $(patsubst compute_%,%,$(if $(NVCC),$(shell $(NVCC) --list-gpu-arch)))
ifeq ($(NVCC_ARCHS),)
$(error no working nvcc was found: set CUDA_HOME to the toolkit's folder, or build with CUDA=0)
endif

CUDA_ROOT := $(abspath $(dir $(realpath $(shell command -v $(NVCC))))..)
CUDA_ARCHS ?= $(filter $(NVCC_ARCHS),80 86 89 90 100 120)
ifeq ($(CUDA_ARCHS),native)
CUDA_TARGETS := $(shell nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null | \
    grep -E '^[0-9]+\.[0-9]$$' | tr -d . | sort -nu)
else
CUDA_TARGETS := $(shell printf '%s\n' $(CUDA_ARCHS) | sort -nu)
endif
ifeq ($(CUDA_TARGETS),)
$(error CUDA_ARCHS=$(CUDA_ARCHS) names no GPU here: give a list, as in CUDA_ARCHS="89 90")
endif

# No source depends on the architecture. So it is compiled once, to the oldest target's PTX, which
# is assembled for each target and kept for GPUs that are newer than all of them.
CUDA_PTX := compute_$(firstword $(CUDA_TARGETS))
CUDA_CODE := -arch=$(CUDA_PTX) $(CUDA_TARGETS:%=-code=sm_%) -code=$(CUDA_PTX)

# A conda toolkit keeps its own files under targets/, and cuDNN's and NCCL's headers in include/,
# where its nvcc does not look. So nvcc is told the folder in which a header was found.
# $(call find_header,NAME,HOME)
find_header = $(firstword $(wildcard $(addsuffix /$(1),$(2:%=%/include) $(CUDA_ROOT)/include \
    $(CUDA_ROOT)/targets/*/include /usr/include /usr/include/$(MACHINE)-linux-gnu)))
CUDNN_HEADER := $(if $(filter 0,$(CUDNN)),,$(call find_header,cudnn.h,$(CUDNN_HOME)))
NCCL_HEADER := $(if $(filter 0,$(NCCL)),,$(call find_header,nccl.h,$(NCCL_HOME)))
folder_flag = $(addprefix -isystem ,$(filter-out /usr/include/%,$(dir $(1))))
CUDA_LIB := $(patsubst %/libcudart_static.a,%,$(firstword $(wildcard \
    $(addsuffix /libcudart_static.a,$(CUDA_ROOT)/lib64 $(CUDA_ROOT)/targets/*/lib $(CUDA_ROOT)/lib \
        /usr/lib/$(MACHINE)-linux-gnu))))

NVCC_FLAGS := -std=c++17 -O2 -I. $(CPPFLAGS) $(if $(CUDNN_HEADER),-DUA_WITH_CUDNN) \
    $(call folder_flag,$(CUDNN_HEADER)) -DUA_CUDA_TARGETS="\"$(CUDA_TARGETS:%=sm_%)\"" \
    -Xcompiler -fPIC,-fvisibility=hidden,-fno-gnu-unique,-Wall,-Wextra,-Wshadow \
    -Xptxas --warn-on-spills,--warn-on-local-memory-usage $(NVCCFLAGS)
NVCC_STAMP := $(call remember,$(BUILD)/obj/kernels/cuda/flags,$(NVCC) $(NVCC_FLAGS) $(CUDA_CODE))
CUDA_OBJECTS := $(patsubst %,$(BUILD)/obj/%.o,$(wildcard kernels/*/*.cu))
LIBS += $(CUDA_LIB:%=-L%) -lcudart_static -lstdc++ -ldl -lrt -lpthread

$(BUILD)/obj/kernels/device.o: FILE_FLAGS += -DUA_WITH_CUDA

# NVIDIA's libraries are opened at run time. The last place to look is where they were at the build.
NCCL_FLAGS := $(if $(NCCL_HEADER),-DUA_WITH_NCCL $(call folder_flag,$(NCCL_HEADER))) \
    -DUA_BUILD_PREFIXES=\"$(abspath $(CUDNN_HOME)):$(abspath $(NCCL_HOME)):$(CUDA_ROOT)\"
NCCL_STAMP := $(call remember,$(BUILD)/obj/kernels/cuda/nccl-flags,$(NCCL_FLAGS))
NCCL_USERS := $(patsubst %,$(BUILD)/obj/kernels/%.cu.o,comm/nccl cuda/library)
$(NCCL_USERS): NVCC_FLAGS += $(NCCL_FLAGS)
$(NCCL_USERS): $(NCCL_STAMP)

$(NVCC_STAMP) $(NCCL_STAMP):
	@mkdir -p $(@D) && touch $@

$(BUILD)/obj/%.cu.o: %.cu $(NVCC_STAMP)
	$(call say,NVCC)$(NVCC) $(NVCC_FLAGS) $(CUDA_CODE) -MMD -MP \
	    $(if $(filter 1,$(WERROR)),-Werror all-warnings) -c $< -o $@
endif

include $(wildcard mk/gpu-resources.mk)

# The CUDA back end on the CPU, for tests (docs/gpu.md). It needs g++ and the CUDA headers,
# but not nvcc. None of it is in the shipped program.

EMULATED := $(BUILD)/emulated
CUDA_INCLUDE ?= $(patsubst %/cublasLt.h,%,$(firstword $(wildcard $(addsuffix /include/cublasLt.h,\
    $(CUDA_HOME) $(CUDA_HOME:%=%/targets/*) $(CUDA_PATH) \
    $(dir $(realpath $(shell command -v nvcc))).. /usr/local/cuda /usr))))

# $(call folder_of,HEADER,HOME). A library whose header is absent gets no double and no tests.
folder_of = $(patsubst %/$(1),%,$(firstword $(wildcard $(addsuffix /$(1),$(2:%=%/include) \
    $(CUDA_INCLUDE) /usr/local/include /usr/include /usr/include/$(MACHINE)-linux-gnu))))
EMULATED_CUDNN := $(if $(filter 0,$(CUDNN)),,$(call folder_of,cudnn.h,$(CUDNN_HOME)))
EMULATED_NCCL := $(if $(filter 0,$(NCCL)),,$(call folder_of,nccl.h,$(NCCL_HOME)))
EMULATED_ABSENT := $(if $(EMULATED_CUDNN),,tests/emulation/cudnn% %/test_cudnn.cu) \
    $(if $(EMULATED_NCCL),,tests/emulation/nccl_% %/test_nccl.cu)
EMULATED_INCLUDES := $(if $(EMULATED_CUDNN),-DUA_WITH_CUDNN) $(if $(EMULATED_NCCL),-DUA_WITH_NCCL) \
    $(addprefix -isystem ,$(filter-out /usr/include,\
        $(EMULATED_CUDNN) $(EMULATED_NCCL) $(CUDA_INCLUDE)))

# -march=native also gives fused multiply-adds, as nvcc does.
EMULATED_FLAGS := -std=c++17 -I. $(EMULATED_INCLUDES) $(CPPFLAGS) -DUA_EMULATED -march=native \
    -Wall -Wextra -Wshadow -Wno-unknown-pragmas -Wno-psabi $(filter -Werror,$(WARNINGS)) \
    -fno-strict-aliasing -fno-math-errno -fcf-protection=none -MMD -MP \
    $(if $(SANITIZERS),$(SANITIZERS) -DUA_SANITIZED) $(CFLAGS)
EMULATED_STAMP := $(call remember,$(BUILD)/obj/emulated/flags,\
    $(CXX) $(filter-out -Werror,$(EMULATED_FLAGS)))

# Kernels make a call before each load and store, which tests/emulation/access.cpp receives. So they
# can do without the sanitisers' other checks of pointers, which are slow to compile.
KERNEL_FLAGS := -x c++ -include tests/emulation/language.h \
    --param asan-instrumentation-with-call-threshold=0 --param asan-use-after-return=0 \
    -fno-sanitize=null,object-size,pointer-overflow,vptr -fno-sanitize-address-use-after-scope \
    $(if $(SANITIZERS),,-fsanitize=kernel-address -fsanitize=alignment -fno-sanitize-recover=all \
        --param asan-stack=0 --param asan-globals=0)
WRAPPED := dlopen __ubsan_handle_type_mismatch_v1_abort \
    $(foreach size,1 2 4 8 16 N,__asan_load$(size) __asan_store$(size))

EMULATION_SOURCES := $(filter-out $(EMULATED_ABSENT),$(wildcard tests/emulation/*.cpp))
EMULATION_OBJECTS := $(EMULATION_SOURCES:%=$(BUILD)/obj/emulated/%.o)
EMULATED_BACK_END := $(patsubst %,$(BUILD)/obj/emulated/%.o,kernels/device.c \
    $(wildcard kernels/*/*.cu))
EMULATED_LIBRARY := $(EMULATED)/libuaflow.a

link_emulated = $(call say,LINK)$(CXX) $(LINK_FLAGS) $(WRAPPED:%=-Wl,--wrap=%) -rdynamic $^ $(LIBS)

.PHONY: emulated

# These run at each instruction of a kernel, and check the addresses that they are given.
$(patsubst %,$(BUILD)/obj/emulated/tests/emulation/%.cpp.o,access block fibre instructions \
    gemm warp): EMULATED_FLAGS += $(if $(SANITIZERS),-O2 -fno-sanitize=all)

# These spend far longer in the compiler than at work.
$(addprefix $(BUILD)/obj/emulated/tests/emulation/,nccl_communicator.cpp.o \
    cudnn.cpp.o cudnn_descriptors.cpp.o cudnn_graph.cpp.o \
    $(patsubst %,test_%.cu.o,runtime cublaslt cudnn nccl)): EMULATED_FLAGS += -O0

$(EMULATED_STAMP):
	@mkdir -p $(@D) && touch $@

$(BUILD)/obj/emulated/%.cu.o: %.cu $(EMULATED_STAMP)
	$(call say,EMU)$(CXX) $(EMULATED_FLAGS) $(KERNEL_FLAGS) -c $< -o $@

$(BUILD)/obj/emulated/%.cpp.o: %.cpp $(EMULATED_STAMP)
	$(call say,CXX)$(CXX) $(EMULATED_FLAGS) -c $< -o $@

$(BUILD)/obj/emulated/%.c.o: %.c $(FLAGS_STAMP)
	$(call say,CC)$(CC) $(C_FLAGS) -DUA_WITH_CUDA -c $< -o $@

$(EMULATED_LIBRARY): $(filter-out $(BUILD)/obj/kernels/device.o,$(OBJECTS)) $(EMULATED_BACK_END)
	$(call say,AR)rm -f $@ && $(AR) rcs $@ $^

$(EMULATED)/uaflow: $(CLI_OBJECTS) $(EMULATION_OBJECTS) $(EMULATED_LIBRARY)
	$(link_emulated) -o $@

# tests/emulation/test_NAME.c gets the library with the emulated back end; test_NAME.cu, which has
# kernels of its own and tests the emulation itself, gets the emulation alone.
EMULATED_C_TESTS := $(patsubst %.c,$(BUILD)/%,$(wildcard tests/emulation/test_*.c))
EMULATED_CU_TESTS := $(patsubst %.cu,$(BUILD)/%,$(filter-out $(EMULATED_ABSENT),\
    $(wildcard tests/emulation/test_*.cu)))
EMULATED_SUPPORT := $(EMULATION_OBJECTS) \
    $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard tests/support/*.c))

$(EMULATED_C_TESTS): $(BUILD)/%: $(BUILD)/obj/%.o $(EMULATED_SUPPORT) $(EMULATED_LIBRARY)
	$(link_emulated) -lcmocka -o $@

$(EMULATED_CU_TESTS): $(BUILD)/%: $(BUILD)/obj/emulated/%.cu.o $(EMULATION_OBJECTS)
	$(link_emulated) -lcmocka -o $@

ifneq ($(CUDA_INCLUDE),)
emulated: $(EMULATED)/uaflow ## build a program whose --device cuda runs on the CPU, for tests

TEST_PROGRAMS += $(EMULATED_C_TESTS) $(EMULATED_CU_TESTS) \
    $(if $(strip $(EMULATED_ABSENT)),$(BUILD)/tests/emulation/skipped)
run-tests: $(if $(CLI_OBJECTS),$(EMULATED)/uaflow)
else
emulated:
	@echo "The CUDA headers were not found: set CUDA_INCLUDE to the folder of cublasLt.h." >&2
	@exit 1

TEST_PROGRAMS += $(BUILD)/tests/emulation/skipped
endif

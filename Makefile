# `make help` lists the targets. Settings: CUDA=0, SANITIZE=1, WERROR=1, BUILD=folder, CC, CFLAGS.

ifeq ($(MAKELEVEL),0)
MAKEFLAGS += -j$(shell nproc 2>/dev/null || echo 2)
endif
MAKEFLAGS += --no-print-directory --no-builtin-rules
.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:

include mk/flags.mk

# The library's folders, each of which may include those before it (scripts/check-includes.sh).
FOLDERS := core io plot data kernels autodiff flow nn train sample eval benchmarks/bench experiments api
SIMD_FOLDERS := $(addprefix kernels/cpu/,simd gemm conv)
SOURCES := $(filter-out $(addsuffix /%,$(SIMD_FOLDERS)),$(sort $(shell find $(wildcard $(FOLDERS)) -name '*.c')))
OBJECTS := $(SOURCES:%.c=$(BUILD)/obj/%.o)
CLI_OBJECTS := $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard cli/*.c))
LIBRARY := $(BUILD)/libuaflow.a

include mk/simd.mk
include mk/cuda.mk mk/pusht.mk mk/emulated.mk mk/cudnn-check.mk mk/install.mk mk/bundle.mk
include mk/test.mk mk/fuzz.mk mk/lint.mk mk/aarch64.mk mk/python.mk $(wildcard mk/reproduce.mk) mk/examples.mk
include mk/cluster.mk

.PHONY: all quickstart cifar10 clean help

all: $(BUILD)/uaflow $(PUBLIC_LIBRARIES) ## build the program and the libraries

# Packages come first, in a step of their own: the flags above are read from them.
quickstart: ## install what is missing, build, train on Fashion-MNIST and sample
	@scripts/install-packages.sh build quickstart
	@$(MAKE) all
	@UAFLOW=$(BUILD)/uaflow scripts/quickstart.sh

cifar10: ## download a released CIFAR-10 model, import it, and sample with uncertainty maps
	@scripts/install-packages.sh build download
	@$(MAKE) $(BUILD)/uaflow
	@UAFLOW=$(BUILD)/uaflow scripts/cifar10.sh

$(BUILD)/uaflow: $(CLI_OBJECTS) $(LIBRARY)
	$(call say,LINK)$(CC) $(LINK_FLAGS) $^ $(LIBS) -o $@

$(LIBRARY): $(OBJECTS) $(CUDA_OBJECTS)
	$(call say,AR)rm -f $@ && $(AR) rcs $@ $^

$(OBJECTS) $(CLI_OBJECTS): | $(BUILD)/obj/libraries-found

$(BUILD)/obj/libraries-found:
	@CC='$(CC) $(CPPFLAGS)' PKG_CONFIG='$(PKG_CONFIG)' scripts/find-libraries.sh $(PACKAGES)
	@mkdir -p $(@D) && touch $@

$(BUILD)/obj/%.o: %.c $(FLAGS_STAMP)
	$(call say,CC)$(CC) $(C_FLAGS) $(FILE_FLAGS) -c $< -o $@

clean: ## remove what was built
	rm -rf $(BUILD)

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/  make \1\t\2/p' $(filter-out %.d,$(MAKEFILE_LIST)) | expand -t 24

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)

# The NEON kernels on another machine: cross-compiled, and run under QEMU. They need no library.

AARCH64_CC ?= aarch64-linux-gnu-gcc
AARCH64_AR ?= $(shell $(AARCH64_CC) -print-prog-name=ar)
AARCH64_RUN ?= qemu-aarch64 -L /usr/aarch64-linux-gnu

# The other sources are only parsed, against this machine's headers of their libraries.
HOST_HEADERS := -idirafter /usr/include -idirafter /usr/include/$(MACHINE)-linux-gnu
AARCH64_MAKE = $(MAKE) BUILD=$(BUILD)/aarch64 CC=$(AARCH64_CC) AR=$(AARCH64_AR) CUDA=0 MPI=0 \
    SANITIZE=0 CPPFLAGS='-DUA_WITHOUT_ONEDNN $(HOST_HEADERS)'

KERNEL_OBJECTS := $(filter-out $(BUILD)/obj/kernels/cpu/onednn% $(BUILD)/obj/core/config/%,\
    $(filter $(BUILD)/obj/core/% $(BUILD)/obj/kernels/%,$(OBJECTS)))
OTHER_SOURCES := $(filter-out $(KERNEL_OBJECTS:$(BUILD)/obj/%.o=%.c),$(SOURCES) $(wildcard cli/*.c))

.PHONY: test-aarch64 parse-other-sources

test-aarch64: ## cross-compile for aarch64, and run the conformance suite under QEMU
	@scripts/install-packages.sh build aarch64
	@+$(AARCH64_MAKE) $(BUILD)/aarch64/kernels-only parse-other-sources
	@OMP_WAIT_POLICY=passive $(AARCH64_RUN) $(BUILD)/aarch64/kernels-only

$(BUILD)/kernels-only: $(BUILD)/obj/tests/kernels/run_conformance.o $(BUILD)/kernels.a
	$(call say,LINK)$(CC) $(LINK_FLAGS) $^ -lm -o $@

# An archive, so that the parts of core/ that need a library are not linked.
$(BUILD)/kernels.a: $(KERNEL_OBJECTS)
	$(call say,AR)rm -f $@ && $(AR) rcs $@ $^

parse-other-sources:
	@$(CC) $(filter-out -MMD -MP,$(C_FLAGS)) -fsyntax-only $(OTHER_SOURCES)

# The formatter, the linter and the checks that includes and calls point one way.

CODE_FOLDERS := $(wildcard $(filter-out benchmarks/%,$(FOLDERS)) benchmarks cli include examples tests)
CODE := $(shell find $(CODE_FOLDERS) -name '*.[ch]' -o -name '*.cu' -o -name '*.cuh' -o -name '*.cpp')
TIDY_STAMPS := $(patsubst %,$(BUILD)/tidy/%.ok,$(filter %.c,$(CODE)))

# How many states of a function the analyser explores. Clang's own default, 225000, takes over twice
# as long.
ANALYSER_STATES ?= 50000
ANALYSER_FLAGS := -Xclang -analyzer-config -Xclang max-nodes=$(ANALYSER_STATES)

# These and cli/ may not call each other in a cycle. Ops must, since their derivatives are other ops,
# and so must a back end, whose table of kernels both calls them and serves them.
ACYCLIC_SOURCES := $(filter-out autodiff/ops/% kernels/%,$(SOURCES))

.PHONY: format lint run-lint check-cycles

format: ## rewrite the sources in the project's format
	@clang-format -i $(CODE)

lint: ## format, clang-tidy, and the direction of includes and calls
	@scripts/install-packages.sh build test lint
	@$(MAKE) run-lint

run-lint: $(TIDY_STAMPS) check-cycles
	@clang-format --dry-run --Werror $(CODE)
	@scripts/check-includes.sh

check-cycles: $(ACYCLIC_SOURCES:%.c=$(BUILD)/obj/%.o) $(CLI_OBJECTS)
	@scripts/check-cycles.sh $^

$(foreach folder,$(SIMD_FOLDERS),$(BUILD)/tidy/$(folder)/%): TIDY_FLAGS = $(ISA_FLAGS_$(firstword $(ISAS)))

$(BUILD)/tidy/%.ok: % $(filter %.h,$(CODE)) .clang-tidy
	$(call say,TIDY)clang-tidy --quiet $< -- -std=c11 -fopenmp $(INCLUDES) $(TIDY_FLAGS) \
	    $(ANALYSER_FLAGS) >$@.log 2>&1 && mv $@.log $@ || { cat $@.log; exit 1; }

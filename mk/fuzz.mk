# Each tests/fuzz/fuzz_NAME.c is a libFuzzer program under the sanitisers (CONTRIBUTING.md).

FUZZ_CC ?= clang
FUZZ_SECONDS ?= 600
FUZZ_RUNS ?= 3000
FUZZERS ?= $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ := $(BUILD)/fuzz

# The readers, and the graph on which a model's metadata is tried. No back end is needed.
FUZZ_SOURCES := $(filter-out core/ranks.c nn/pretrained/% nn/weights/%,\
        $(filter core/% io/% data/% autodiff/% flow/% nn/%,$(SOURCES))) \
    nn/weights/locate.c nn/weights/model_file.c \
    $(patsubst %,experiments/%.c,claims design keys measure) tests/fuzz/experiments.c
FUZZ_FLAGS := -O1 -gline-tables-only -fopenmp -fsanitize=fuzzer,address,undefined \
    -fno-sanitize-recover=all

.PHONY: fuzz fuzz-quick fuzzers

fuzz: ## fuzz each parser for FUZZ_SECONDS of CPU time, from where the last run ended
	@scripts/install-packages.sh build fuzz
	@$(MAKE) fuzzers
	@scripts/run-fuzzers.sh $(FUZZ) seconds $(FUZZ_SECONDS) $(FUZZERS)

fuzz-quick: ## the same for a few thousand inputs, from the seeds
	@scripts/install-packages.sh build fuzz
	@$(MAKE) fuzzers
	@scripts/run-fuzzers.sh $(FUZZ) runs $(FUZZ_RUNS) $(FUZZERS)

fuzzers: $(FUZZERS:%=$(FUZZ)/fuzz_%)
	@python3 tests/fuzz/make_seeds.py $(FUZZ)/seeds

$(FUZZ)/fuzz_%: $(FUZZ)/obj/tests/fuzz/fuzz_%.o $(FUZZ)/obj/tests/fuzz/harness.o $(FUZZ)/readers.a
	$(call say,LINK)$(FUZZ_CC) $(FUZZ_FLAGS) $(LDFLAGS) $^ -Wl,--as-needed $(LIBS) -o $@

$(FUZZ)/readers.a: $(FUZZ_SOURCES:%.c=$(FUZZ)/obj/%.o) mk/fuzz.mk
	$(call say,AR)rm -f $@ && $(AR) rcs $@ $(filter %.o,$^)

# These walk empty settings from NULL to NULL + 0, which Clang alone reports.
$(FUZZ)/obj/experiments/%.o: FUZZ_FLAGS += -fno-sanitize=pointer-overflow

# GCC defines this by itself.
$(FUZZ)/obj/core/arena.o: FUZZ_FLAGS += -D__SANITIZE_ADDRESS__

$(FUZZ)/obj/%.o: %.c
	$(call say,CC)$(FUZZ_CC) -std=c11 $(INCLUDES) $(FUZZ_FLAGS) -Wno-pass-failed -MMD -MP -c $< -o $@

-include $(shell find $(FUZZ)/obj -name '*.d' 2>/dev/null)

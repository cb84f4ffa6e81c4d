# Each tests/FOLDER/test_NAME.c is a cmocka program, linked with tests/support/ and the library.
# TEST_PROGRAMS may be added to before this file is read.

TEST_SOURCES := $(filter-out tests/emulation/%,$(wildcard tests/*/test_*.c))
TEST_PROGRAMS += $(TEST_SOURCES:%.c=$(BUILD)/%)
TEST_SUPPORT := $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard tests/support/*.c))
BENCHMARKS := $(patsubst %.c,$(BUILD)/%,$(wildcard benchmarks/*.c))

.PHONY: test sanitize run-tests benchmarks

test: ## install what is missing, build, run the tests
	@scripts/install-packages.sh build test
	@$(MAKE) run-tests

sanitize: ## the tests under the address and undefined-behaviour sanitisers
	@scripts/install-packages.sh build test
	@$(MAKE) SANITIZE=1 run-tests

# The longest goes first, so that no core waits for it at the end.
LONGEST_TEST := $(BUILD)/tests/kernels/test_conformance

run-tests: $(TEST_PROGRAMS) $(BUILD)/uaflow $(if $(SANITIZERS),,$(PUBLIC_LIBRARIES))
	@UAFLOW_BUILD=$(BUILD) scripts/run-tests.sh $(LONGEST_TEST) \
	    $(filter-out $(LONGEST_TEST),$(TEST_PROGRAMS))

$(BUILD)/tests/%: $(BUILD)/obj/tests/%.o $(TEST_SUPPORT) $(LIBRARY)
	$(call say,LINK)$(CC) $(LINK_FLAGS) $^ $(LIBS) -lcmocka -o $@

benchmarks: $(BENCHMARKS) ## build the programs in benchmarks/

$(BUILD)/benchmarks/%: $(BUILD)/obj/benchmarks/%.o $(LIBRARY)
	$(call say,LINK)$(CC) $(LINK_FLAGS) $^ $(LIBS) -o $@

# The Push-T simulator (docs/pusht.md), built if Chipmunk2D is found.
# PUSHT=0 leaves it out; PUSHT=1 insists on it. Policies train and run without it.

PUSHT_HEADERS := -include chipmunk/chipmunk.h
PUSHT_FOUND := $(shell $(CC) $(CPPFLAGS) $(PUSHT_HEADERS) -E -x c /dev/null >/dev/null 2>&1 && echo 1)
PUSHT ?= $(or $(PUSHT_FOUND),0)

# Only this file asks whether the library is there, so only it follows the setting.
PUSHT_SOURCES := eval/pusht/simulator.c
PUSHT_OBJECTS := $(PUSHT_SOURCES:%.c=$(BUILD)/obj/%.o)
PUSHT_CHOICE := $(call remember,$(BUILD)/obj/eval/pusht/choice,$(PUSHT))
$(PUSHT_OBJECTS): $(PUSHT_CHOICE)
$(PUSHT_CHOICE):
	@mkdir -p $(@D) && touch $@

ifeq ($(PUSHT),1)
ifneq ($(PUSHT_FOUND),1)
$(error PUSHT=1, but the headers of Chipmunk2D were not found: name them in CPPFLAGS)
endif
$(PUSHT_OBJECTS): FILE_FLAGS += -DUA_WITH_PUSHT
$(PUSHT_SOURCES:%=$(BUILD)/tidy/%.ok): TIDY_FLAGS = -DUA_WITH_PUSHT
LIBS += -lchipmunk
endif

.PHONY: bench-policy

bench-policy: $(if $(VENV),,build/venv-peer/ready) $(BUILD)/benchmarks/chunk ## time a policy's chunk beside PyTorch (ARGS=MODEL)
	@$(PEER_PYTHON) -m peer.latency --program $(BUILD)/benchmarks/chunk $(ARGS)

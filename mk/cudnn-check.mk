# tests/cudnn/: the shipped planning code against the real cuDNN, on described GPUs. `make test`
# includes it. A sanitised build has no CUDA back end, and leaves it out.

CUDNN_CHECK := $(BUILD)/tests/cudnn/$(if $(CUDNN_HEADER),plans,skipped)
TEST_PROGRAMS += $(if $(SANITIZERS),,$(CUDNN_CHECK))

.PHONY: check-cudnn

check-cudnn: $(CUDNN_CHECK) ## have the real cuDNN plan every shipped convolution, without a GPU
	@$<

$(BUILD)/tests/cudnn/plans: $(patsubst %.c,$(BUILD)/obj/%.o,tests/cudnn/plans.c \
    $(wildcard tests/support/*.c)) $(BUILD)/obj/tests/cudnn/described.cu.o $(LIBRARY)
	$(call say,LINK)$(CC) $(LINK_FLAGS) $^ $(LIBS) -lcmocka -o $@

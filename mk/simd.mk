# SIMD_FOLDERS are compiled once for each instruction set; the program picks one at run time.

MACHINE := $(firstword $(subst -, ,$(shell $(CC) -dumpmachine 2>/dev/null)))
ISAS := $(if $(filter x86_64,$(MACHINE)),avx512 avx2 portable,$(if $(filter aarch64,$(MACHINE)),neon,portable))

ISA_FLAGS_avx512 := -DUA_ISA_AVX512 -march=skylake-avx512 -mprefer-vector-width=512
ISA_FLAGS_avx2 := -DUA_ISA_AVX2 -march=haswell
ISA_FLAGS_neon := -DUA_ISA_NEON
ISA_FLAGS_portable := -DUA_ISA_PORTABLE

SIMD_SOURCES := $(wildcard $(SIMD_FOLDERS:%=%/*.c))

define simd_rule
OBJECTS += $(SIMD_SOURCES:kernels/cpu/%.c=$(BUILD)/obj/kernels/cpu/%.$(1).o)
$(BUILD)/obj/kernels/cpu/%.$(1).o: kernels/cpu/%.c $(FLAGS_STAMP)
	$$(call say,CC)$$(CC) $$(C_FLAGS) -ffp-contract=fast $(ISA_FLAGS_$(1)) -c $$< -o $$@
endef
$(foreach isa,$(ISAS),$(eval $(call simd_rule,$(isa))))

# Each tests/fuzz/NAME.c is a libFuzzer target, linked with the library, FUZZ_OBJECTS_NAME and
# FUZZ_LIBS_NAME, and run with FUZZ_FLAGS_NAME. Its seeds are in tests/fuzz/corpus/NAME/; what it
# finds goes under build/fuzz/.
#
#   make fuzz [FUZZ_SECONDS=300]    every target, for that long each
#   make fuzz-NAME                  one target

FUZZ_NAMES := $(basename $(notdir $(wildcard tests/fuzz/*.c)))
FUZZ_SECONDS ?= 300
FUZZ_TEST_RUNS := 5000

define fuzz_target
$(B)/fuzz_$(1): $(call objects,tests/fuzz/$(1).c) $(FUZZ_OBJECTS_$(1)) $(B)/libringstar.a
	$$(LINK) -fsanitize=fuzzer $(FUZZ_LIBS_$(1)) $(LIB_LIBS)
endef
$(foreach name,$(FUZZ_NAMES),$(eval $(call fuzz_target,$(name))))

.PHONY: fuzz fuzzers test-fuzz $(FUZZ_NAMES:%=fuzz-%)

fuzz:
	scripts/setup test
	$(MAKE) $(PARALLEL) --keep-going $(FUZZ_NAMES:%=fuzz-%)

fuzzers:
	$(MAKE) VARIANT=fuzz $(FUZZ_NAMES:%=build/fuzz/fuzz_%)

$(FUZZ_NAMES:%=fuzz-%): fuzz-%: fuzzers
	scripts/fuzz $* build/fuzz/corpus/$* $(FUZZ_FLAGS_$*) -max_total_time=$(FUZZ_SECONDS)

# From the seeds alone and with a fixed seed, so that it does not depend on earlier runs.
TEST_SUITES += test-fuzz
test-fuzz: $(FUZZ_NAMES:%=short-fuzz-%)
	echo "fuzz: $(words $(FUZZ_NAMES)) passed, 0 failed"

short-fuzz-%: fuzzers
	rm -rf build/fuzz/short/$*
	scripts/fuzz $* build/fuzz/short/$* -seed=1 -runs=$(FUZZ_TEST_RUNS) -max_total_time=3

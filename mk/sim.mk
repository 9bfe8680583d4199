# The simulator, and the tests of the protocol code that it drives.

SIM_WORLD_OBJECTS := $(call objects,$(filter-out tests/sim/main.c,$(wildcard tests/sim/*.c))) \
	$(HISTORY_OBJECTS)

all: $(B)/ringstar-sim

$(B)/ringstar-sim: $(call objects,tests/sim/main.c) $(SIM_WORLD_OBJECTS) $(PROTOCOL_OBJECTS)
	$(LINK)

CORE_TESTS := $(patsubst tests/core/%.c,core/%,$(wildcard tests/core/test_*.c))

$(B)/core/test_%: $(B)/obj/tests/core/test_%.o $(PROTOCOL_OBJECTS)
	@mkdir -p $(@D)
	$(LINK) -lcmocka

REWIND_OBJECT := $(call objects,tests/fuzz/support/rewind.c)
FUZZ_OBJECTS_messages := $(SIM_WORLD_OBJECTS) $(REWIND_OBJECT)
FUZZ_LIBS_messages := $(foreach name,malloc calloc realloc free,-Wl,--wrap=$(name))
FUZZ_FLAGS_messages := -entropic_scale_per_exec_time=1 -entropic_feature_frequency_threshold=1
FUZZ_OBJECTS_client_messages := $(SIM_WORLD_OBJECTS)

# A fuzzer makes few requests, and is steered by the product's branches, not by the simulator's.
# Tracing comparisons costs more than the code itself, so it is kept to the files that read input.
READERS := $(call objects,$(wildcard client/*.c) $(patsubst %,core/%.c,wire client_wire \
	membership follower assembly carrier) $(patsubst %,replica/%.c,records recovery beacons \
	reception ledger reports))
ifeq ($(VARIANT),fuzz)
RS_CPPFLAGS += -DSIM_MAX_OPS=16
$(SIM_WORLD_OBJECTS) $(REWIND_OBJECT): RS_CFLAGS += -fno-sanitize=fuzzer-no-link
$(filter-out $(READERS),$(PROTOCOL_OBJECTS)): RS_CFLAGS += -O2 -fno-sanitize-coverage=trace-cmp
endif

.PHONY: protocol-tests test-sim sim-sanitized sim-paths soak-sim mutants coverage-sim

# The unit tests, the scenarios and SIM_SEEDS seeds of each mode, in the current variant.
protocol-tests: $(CORE_TESTS:%=$(B)/%) $(B)/ringstar-sim $(B)/ringstar-check
	for test in $(CORE_TESTS); do $(B)/$$test || exit 1; done
	tests/sim/suite.sh $(B)/ringstar-sim $(SIM_SEEDS) $(SIM_PATHS)
	$(if $(SIM_CONFORMANCE),tests/sim/conformance.sh $(B)/ringstar-sim $(SIM_CONFORMANCE))

TEST_SUITES += test-sim
test-sim:
	tests/sim/mutants.py --fit
	$(MAKE) --output-sync=recurse sim-sanitized sim-paths

sim-sanitized:
	$(MAKE) VARIANT=asan SIM_SEEDS=20 protocol-tests

sim-paths:
	$(MAKE) SIM_SEEDS=400 SIM_PATHS=paths SIM_CONFORMANCE=20 protocol-tests

SOAK_SUITES += soak-sim mutants
soak-sim:
	$(MAKE) SIM_SEEDS=20000 SIM_PATHS=paths SIM_CONFORMANCE=2000 protocol-tests

mutants:
	tests/sim/mutants.py

COVERAGE_SUITES += coverage-sim
coverage-sim:
	$(MAKE) VARIANT=coverage SIM_SEEDS=100 protocol-tests

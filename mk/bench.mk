# The benchmark, its tests, the comparison with other systems, and the figures.
#
#   make compare         every table of docs/performance.md, and the targets with the figures reached
#   make compare-NAME    one of its STUDIES; STUDY=--help lists what that can be given
#   make figures         the plots, docs/papers.md, and the simulated elections of docs/protocols.md
#
# DOCS=DIR writes a copy of the pages there instead.

BENCH_OBJECTS := $(call objects,$(wildcard bench/*.c))
BENCH_CHECK_OBJECTS := $(call objects,$(addprefix bench/,histogram.c digests.c processes.c verify.c))
DOCS ?= docs

.PHONY: compare compare-peers figures test-bench test-verbs-bench test-verbs-bench-hosts
TEST_SUITES += test-bench test-verbs-bench test-verbs-bench-hosts
all: $(B)/ringstar-bench

$(B)/ringstar-bench: $(BENCH_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LIB_LIBS) -lm

$(B)/libraft-bench: $(call objects,bench/libraft/driver.c) $(BENCH_CHECK_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LIB_LIBS) -lraft -luv -lm

$(B)/ringstar-model: $(call objects,$(wildcard tests/sim/model/*.c) bench/skew.c) \
		$(BENCH_CHECK_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LIB_LIBS) -lm

# One at a time, and one that fails does not cost the others.
STUDIES := peers everyday parallel clients upkeep release
compare:
	failed=0; for study in $(STUDIES); do $(MAKE) compare-$$study || failed=1; done; exit $$failed

compare-peers:
	scripts/setup compare
	$(MAKE) $(PARALLEL) build/ringstar build/ringstar-bench build/libraft-bench build/script-load
	/usr/bin/python3 -B bench/study/compare.py --docs $(DOCS) $(STUDY)

figures:
	scripts/setup compare
	$(MAKE) $(PARALLEL) build/ringstar-bench build/ringstar-model build/ringstar-sim
	/usr/bin/python3 -B bench/study/figures.py --docs $(DOCS) $(STUDY)

.PHONY: compare-clients
compare-clients:
	scripts/setup demo
	$(MAKE) $(PARALLEL) build/ringstar-bench
	/usr/bin/python3 -B bench/study/clients.py --docs $(DOCS) $(STUDY)

.PHONY: compare-parallel
compare-parallel:
	scripts/setup demo
	$(MAKE) $(PARALLEL) build/ringstar-bench
	/usr/bin/python3 -B bench/study/parallel.py --docs $(DOCS) $(STUDY)

.PHONY: compare-upkeep
compare-upkeep:
	scripts/setup test
	$(MAKE) $(PARALLEL) build/ringstar build/examples/sqlite
	/usr/bin/python3 -B bench/study/upkeep.py --docs $(DOCS) $(STUDY)

$(B)/test-bench-checks: $(call objects,tests/bench/test_checks.c bench/skew.c) $(BENCH_CHECK_OBJECTS) \
		$(B)/libringstar.a
	$(LINK) $(LIB_LIBS) -lcmocka -lm

test-bench: $(B)/ringstar-bench $(B)/ringstar-model
	$(MAKE) VARIANT=asan build/asan/test-bench-checks
	build/asan/test-bench-checks
	$(MAKE) --output-sync $(addprefix bench-module-,hosts commands model study)

bench-module-%:
	RINGSTAR_BENCH=$(B)/ringstar-bench RINGSTAR_MODEL=$(B)/ringstar-model PYTHONPATH=bench/study \
		/usr/bin/python3 -B tests/bench/test_$*.py

test-verbs-bench: build/ringstar-bench
	soft-roce/run -- /usr/bin/python3 -B tests/bench/test_verbs.py

test-verbs-bench-hosts: build/ringstar-bench
	PYTHONPATH=soft-roce soft-roce/run --hosts 3 --drive --memory 1024 -- \
		/usr/bin/python3 -B tests/bench/test_guests.py

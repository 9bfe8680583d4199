# Runs the suites that the parts have named: all of them, the long ones, or those for coverage.

.PHONY: test soak coverage test-setup

# Without an rxe device the verbs suites could only fail one by one, so find that out first.
test-setup:
	scripts/setup test
	$(MAKE) $(PARALLEL) all
	soft-roce/run -- ibv_devinfo >/dev/null || \
		{ echo "make: the tests need an rxe device; see docs/soft-roce.md" >&2; exit 1; }

test: test-setup
	+$(MAKE) $(PARALLEL) run-suites SECONDS_EACH=900 SUITES="$(TEST_SUITES)"

soak: test-setup
	+$(MAKE) $(PARALLEL) run-suites SECONDS_EACH=7200 SUITES="$(SOAK_SUITES)"

# For use between commits. It installs nothing and needs no device.
.PHONY: test-quick quick-units quick-sim
test-quick:
	+$(MAKE) $(PARALLEL) --output-sync=recurse quick-units quick-sim
	echo "test-quick: passed"

quick-sim: $(PROTOCOL_OBJECTS)
	$(MAKE) SIM_SEEDS=20 SIM_CONFORMANCE=5 protocol-tests

quick-units: $(addprefix $(B)/,test_rings test_link_setup test-lockd-state test_runtime)
	$(B)/test_rings && $(B)/test_link_setup && $(B)/test-lockd-state && $(B)/test_runtime units

# A step of its own, so that the suites inherit its job server and build in parallel.
.PHONY: run-suites
run-suites:
	+MAKE="$(MAKE)" scripts/run-suites $(SECONDS_EACH) $(SUITES)

COVERED := core lease mencius parallel flair client
coverage:
	scripts/setup test
	mkdir -p build/coverage
	find build/coverage -name '*.gcda' -delete
	+$(MAKE) $(PARALLEL) run-suites SECONDS_EACH=1800 SUITES="$(COVERAGE_SUITES)"
	/usr/bin/gcovr --root . $(COVERED:%=--filter %/) --fail-under-line 95 --txt \
		--html-details build/coverage/index.html build/coverage/obj
	echo "Line by line: build/coverage/index.html"

# The lock service on three guests over verbs, under faults.
#
#   make chaos [CHAOS="--seconds 600 --seed N --only mencius"]

CHAOS ?=
IN_CHAOS_LAB := PYTHONPATH=soft-roce:tests/chaos soft-roce/run --hosts 3 --drive --memory 1024

.PHONY: chaos soak-chaos test-verbs-chaos

chaos:
	scripts/setup test
	$(MAKE) $(PARALLEL) soak-chaos

SOAK_SUITES += soak-chaos
soak-chaos: build/ringstar build/ringstar-check
	$(IN_CHAOS_LAB) --timeout 86400 -- /usr/bin/python3 tests/chaos/chaos.py $(CHAOS)

.PHONY: soak-verbs-relay
SOAK_SUITES += soak-verbs-relay
soak-verbs-relay: build/ringstar build/ringstar-check
	$(IN_CHAOS_LAB) -- /usr/bin/python3 -m unittest -v test_relay

TEST_SUITES += test-verbs-chaos
test-verbs-chaos: build/ringstar build/ringstar-check
	$(IN_CHAOS_LAB) -- sh -ec '/usr/bin/python3 -m unittest -v test_holds test_return; \
		/usr/bin/python3 tests/chaos/chaos.py --seconds 0'

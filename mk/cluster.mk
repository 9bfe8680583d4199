# Tests on clusters of real processes. Every case runs on any transport: `make test` runs them all
# on shared memory and a choice on the others, and the soaks run them all at their full counts.

$(B)/test-replica: $(call objects,$(wildcard tests/cluster/*.c) tests/history/json.c) \
		$(B)/libringstar.a
	$(LINK) $(LIB_LIBS)

$(B)/test-rogue: $(call objects,tests/cluster/rogue/main.c) $(B)/libringstar.a
	$(LINK) $(LIB_LIBS)

.PHONY: cluster-programs
cluster-programs: $(B)/test-replica $(B)/test-rogue $(B)/ringstar-check

CLUSTER_RUN := /usr/bin/python3 -B tests/cluster/run.py
CLUSTER_IN_GUEST := soft-roce/run --memory 3072 --timeout 7000 -- env RINGSTAR_TRANSPORT=verbs
CLUSTER_CASES := mencius leases replication crashes snapshots membership links parallel

# One of each kind of fault.
CLUSTER_SAMPLE := crashes:raft_star snapshots:keeps_the_snapshot membership:dead_member \
	leases:before_it_polls links:under_load

CLIENT_SAMPLE := clients:raft_star clients:garbage flair:kills_and_stops

CLUSTER_TESTS := test-clients test-cluster test-cluster-sanitized test-verbs-cluster
CLUSTER_SOAKS := soak-clients soak-cluster soak-cluster-tcp soak-verbs-cluster soak-siw-cluster soak-stability
TEST_SUITES += $(CLUSTER_TESTS)
SOAK_SUITES += $(CLUSTER_SOAKS)
.PHONY: $(CLUSTER_TESTS) $(CLUSTER_SOAKS)

test-cluster: cluster-programs
	$(CLUSTER_RUN) --jobs 8 $(CLUSTER_CASES) delivery resources

test-clients: cluster-programs
	$(CLUSTER_RUN) clients flair
	RINGSTAR_TRANSPORT=tcp $(CLUSTER_RUN) $(CLIENT_SAMPLE)

soak-clients: cluster-programs
	RINGSTAR_SOAK=1 $(CLUSTER_RUN) clients flair
	RINGSTAR_SOAK=1 RINGSTAR_TRANSPORT=tcp $(CLUSTER_RUN) clients flair
	$(CLUSTER_IN_GUEST) $(CLUSTER_RUN) --jobs 2 clients flair

test-cluster-sanitized:
	$(MAKE) VARIANT=asan cluster-programs
	RINGSTAR_BUILD=build/asan RINGSTAR_TRANSPORT=tcp $(CLUSTER_RUN) $(CLUSTER_SAMPLE) \
		links:Strangers mencius:with_leases parallel:apply_once
	$(MAKE) VARIANT=tsan cluster-programs
	RINGSTAR_BUILD=build/tsan $(CLUSTER_RUN) snapshots:keeps_the_snapshot replication:polled \
		clients:poll_for parallel:OutOfOrder.test_kills

test-verbs-cluster: cluster-programs
	$(CLUSTER_IN_GUEST) $(CLUSTER_RUN) --jobs 3 leases:killed_holder $(CLUSTER_SAMPLE) verbs \
		mencius:clients_at_all mencius:of_a_kill links:any_order delivery:are_stopped \
		$(CLIENT_SAMPLE) parallel:OutOfOrder.test_large

soak-cluster: cluster-programs
	RINGSTAR_SOAK=1 $(CLUSTER_RUN) --jobs 2 $(CLUSTER_CASES) delivery resources

soak-cluster-tcp: cluster-programs
	RINGSTAR_TRANSPORT=tcp $(CLUSTER_RUN) $(CLUSTER_CASES) resources

# Idle CPU time is left out, because emulation multiplies it.
soak-verbs-cluster: cluster-programs
	$(CLUSTER_IN_GUEST) RINGSTAR_SOAK=1 $(CLUSTER_RUN) --jobs 2 $(CLUSTER_CASES) delivery verbs \
		resources:flat

soak-siw-cluster: cluster-programs
	$(subst run ,run --driver siw ,$(CLUSTER_IN_GUEST)) $(CLUSTER_RUN) --jobs 2 $(CLUSTER_CASES) verbs

soak-stability: cluster-programs
	$(CLUSTER_RUN) stability

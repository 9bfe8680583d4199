# Tests on clusters of real processes. The same cases run on each transport.

$(B)/test-replica: $(call objects,$(wildcard tests/cluster/*.c) tests/history/json.c) \
		$(B)/libringstar.a
	$(LINK) $(LIB_LIBS)

.PHONY: cluster-programs
cluster-programs: $(B)/test-replica $(B)/ringstar-check

CLUSTER_RUN := /usr/bin/python3 -B tests/cluster/run.py
CLUSTER_CASES := replication crashes snapshots membership leases mencius links

TEST_SUITES += test-cluster
.PHONY: test-cluster
test-cluster: cluster-programs
	$(CLUSTER_RUN) $(CLUSTER_CASES) resources

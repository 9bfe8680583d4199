# Tests of the tools that other tests rely on, and of `ringstar doctor`.

LAB_TESTS := PYTHONPATH=tests/lab /usr/bin/python3 -m unittest -v

TEST_SUITES += test-scripts test-verbs-lab
.PHONY: test-scripts test-verbs-lab lab-single lab-networked

test-scripts:
	$(LAB_TESTS) test_scripts

$(B)/ringstar-leaky: $(call objects,tests/lab/leaky_close.c $(wildcard lockd/*/*.c)) \
		$(B)/libringstar.a
	$(LINK) -Wl,--wrap=ibv_modify_qp,--wrap=ibv_dereg_mr,--wrap=ibv_destroy_cq \
		$(LOCKD_LIBS) $(LIB_LIBS)

test-verbs-lab: $(B)/ringstar $(B)/ringstar-leaky
	$(MAKE) --output-sync lab-single lab-networked

lab-single:
	$(LAB_TESTS) test_accel test_run test_doctor

lab-networked:
	soft-roce/run --hosts 3 --drive -- env $(LAB_TESTS) test_faults

SOAK_SUITES += soak-verbs-fabric
.PHONY: soak-verbs-fabric
soak-verbs-fabric: $(B)/ringstar
	$(LAB_TESTS) test_barrier
	soft-roce/run --hosts 3 --drive -- env $(LAB_TESTS) test_fabric.AnyFabric
	soft-roce/run --hosts 2 --drive -- env $(LAB_TESTS) test_fabric.Roce test_fabric.Mistakes
	soft-roce/run --hosts 2 --drive --driver siw -- env $(LAB_TESTS) \
		test_fabric.AnyFabric test_fabric.Mistakes

# Tests of rdma/: rings and the handshake in memory, then every link for real.

# The checksum of a piece of a frame then takes a quarter fewer instructions.
$(B)/obj/rdma/ring.o: RS_CFLAGS += -funroll-loops

$(B)/test_rings: $(call objects,tests/rdma/test_rings.c tests/rdma/wire.c)
$(B)/test_link_setup: $(call objects,tests/rdma/test_setup.c)
$(B)/test_privileged: $(call objects,tests/rdma/test_privileged.c tests/rdma/node.c)
$(B)/test_drivers: $(call objects,tests/rdma/test_drivers.c tests/rdma/node.c)
$(B)/test_links: $(call objects,$(addprefix tests/rdma/, \
	test_links.c node.c delivery.c doors.c connections.c refusals.c transports.c clients.c))
$(addprefix $(B)/,test_rings test_link_setup test_privileged test_drivers test_links): \
		$(RDMA_OBJECTS)
	$(LINK) $(RDMA_WRAPPED:%=-Wl,--wrap=%) -lcmocka $(LIB_LIBS)
$(B)/test_drivers: RDMA_WRAPPED := rdma_create_qp rdma_connect rdma_accept ibv_destroy_cq \
	ibv_is_fork_initialized ibv_fork_init

FUZZ_OBJECTS_ring := $(call objects,tests/rdma/wire.c)

TEST_SUITES += test-rings test-links test-verbs-links
SOAK_SUITES += soak-verbs-links soak-siw-links
.PHONY: test-rings test-links test-verbs-links soak-verbs-links soak-siw-links

test-rings:
	$(MAKE) VARIANT=asan build/asan/test_rings build/asan/test_link_setup
	build/asan/test_rings
	build/asan/test_link_setup

test-links:
	$(MAKE) VARIANT=asan build/asan/test_links
	$(MAKE) VARIANT=tsan build/tsan/test_links
	$(MAKE) --output-sync links-on-shm links-on-tcp

links-on-%:
	build/asan/test_links $*
	RECONNECTS=50 build/tsan/test_links $*

# Always in a guest: these tests delete their device.
test-verbs-links:
	$(MAKE) build/test_links build/test_privileged build/test_drivers
	soft-roce/run -- env RECONNECTS=100 tests/rdma/in-guest build/test_links

# The full thousand reconnects, and AddressSanitizer, are too slow under emulation for every run.
soak-verbs-links:
	$(MAKE) build/test_privileged build/test_drivers
	$(MAKE) VARIANT=asan build/asan/test_links
	soft-roce/run --timeout 3600 -- tests/rdma/in-guest build/asan/test_links

soak-siw-links:
	$(MAKE) build/test_links build/test_privileged
	soft-roce/run --driver siw --timeout 3600 -- tests/rdma/in-guest build/test_links

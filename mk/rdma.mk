# Tests of rdma/: rings and the handshake in memory, then every link for real.

$(B)/test_links: $(RDMA_OBJECTS) $(call objects,$(addprefix tests/rdma/, \
		test_links.c node.c delivery.c connections.c refusals.c transports.c))
	$(LINK) -lcmocka $(LIB_LIBS)

$(B)/test_privileged: $(RDMA_OBJECTS) $(call objects,tests/rdma/test_privileged.c tests/rdma/node.c)
	$(LINK) -lcmocka $(LIB_LIBS)

# The examples, and the program that the C blocks of the embedding guide make up.

EXAMPLES := $(patsubst %.c,$(B)/%,$(filter-out %/block_device.c,$(wildcard examples/*.c)))
all: $(filter-out %/sqlite,$(EXAMPLES))
$(B)/examples/sqlite: LIB_LIBS += -lsqlite3

$(EXAMPLES): $(B)/examples/%: $(B)/obj/examples/%.o $(B)/libringstar.a
	@mkdir -p $(@D)
	$(LINK) $(LIB_LIBS)

$(B)/examples/block_device.so: $(B)/obj/examples/block_device.o $(B)/libringstar.a
	@mkdir -p $(@D)
	$(LINK) -shared $(LIB_LIBS)

$(B)/examples/ledger.c: docs/embedding.md
	@mkdir -p $(@D)
	awk '/^```/ { inside = $$0 == "```c"; if (inside) print "#line", NR + 1, "\"$<\""; next } inside' $< > $@

$(B)/examples/ledger: $(call objects,$(B)/examples/ledger.c) $(B)/libringstar.a
	$(LINK) $(LIB_LIBS)

.PHONY: examples
examples: $(EXAMPLES) $(B)/examples/ledger $(B)/examples/block_device.so

TEST_SUITES += test-examples
.PHONY: test-examples
test-examples:
	$(MAKE) VARIANT=asan examples
	RINGSTAR_BUILD=build/asan $(CLUSTER_RUN) examples sqlite:kills

# Not sanitized, since nbdkit is not.
TEST_SUITES += test-block-device
SOAK_SUITES += soak-verbs-block-device
.PHONY: test-block-device soak-verbs-block-device
test-block-device: $(B)/examples/block_device.so
	$(CLUSTER_RUN) block_device

soak-verbs-block-device: $(B)/examples/block_device.so
	$(CLUSTER_IN_GUEST) $(CLUSTER_RUN) block_device:fio

SOAK_SUITES += soak-sqlite
.PHONY: soak-sqlite
soak-sqlite: $(B)/examples/sqlite
	RINGSTAR_SOAK=1 $(CLUSTER_RUN) --jobs 1 sqlite

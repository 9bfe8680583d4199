# Tests of runtime/: the public API on clusters inside one process, and the data directory.

runtime_objects = $(call objects,$(1:%=tests/runtime/%.c))
RUNTIME_HARNESS := $(call runtime_objects,harness scratch tally) $(B)/libringstar.a
DISK_WRAPS := $(foreach name,pread pwrite fdatasync fsync renameat unlinkat ftruncate \
	io_uring_queue_init_params io_uring_submit,-Wl,--wrap=$(name))

$(B)/test_runtime: $(RUNTIME_HARNESS) $(call runtime_objects,main settings store power_cuts \
		requests polling snapshots durability damage every_bit versions sooner fixtures disk ledger \
		backups own_files changes turns cells side_by_side)
	$(LINK) $(DISK_WRAPS) -lcmocka $(LIB_LIBS)

# liburing maps its queues out of the sanitizer's sight, which then takes a new one for an old one.
ifeq ($(VARIANT),tsan)
$(call objects,store/uring.c tests/runtime/disk.c): RS_CFLAGS += -fno-sanitize=thread
endif

$(B)/test_allocations: $(RUNTIME_HARNESS) $(call runtime_objects,allocations)
	$(LINK) -Wl,--wrap=mmap -lcmocka $(LIB_LIBS)

.PHONY: test-runtime runtime-asan runtime-tsan test-allocations
TEST_SUITES += test-runtime test-allocations

test-runtime:
	$(MAKE) --output-sync runtime-asan runtime-tsan

runtime-asan:
	$(MAKE) VARIANT=asan build/asan/test_runtime
	build/asan/test_runtime

runtime-tsan:
	$(MAKE) VARIANT=tsan build/tsan/test_runtime
	build/tsan/test_runtime threads

test-allocations: $(B)/test_allocations
	$<

# The guest's /tmp is an overlay without direct I/O, as in some containers.
.PHONY: test-verbs-runtime
TEST_SUITES += test-verbs-runtime
test-verbs-runtime: $(B)/test_runtime
	soft-roce/run -- env TMPDIR=/tmp $< an_installed_snapshot_survives_a_restart

.PHONY: soak-verbs-runtime
SOAK_SUITES += soak-verbs-runtime

soak-verbs-runtime: $(B)/test_runtime $(B)/test_allocations
	soft-roce/run --timeout 1800 -- sh -c '$(B)/test_runtime threads && $(B)/test_allocations'

.PHONY: soak-every-bit
SOAK_SUITES += soak-every-bit
soak-every-bit: $(B)/test_runtime
	$< every-bit

FUZZ_OBJECTS_log_segment := $(call runtime_objects,mangle scratch)
FUZZ_OBJECTS_snapshot_file := $(call runtime_objects,mangle scratch)

# Once for each new disk format. Those of earlier formats stay as they are.
.PHONY: fixtures
fixtures: $(B)/test_runtime
	$< write-fixtures

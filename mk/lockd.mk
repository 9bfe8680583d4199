# The lock service and the `ringstar` command.

LOCKD_SOURCES := $(wildcard lockd/*/*.c)
LOCKD_OBJECTS := $(call objects,$(filter-out lockd/cli/main.c,$(LOCKD_SOURCES)))
LOCKD_LIBS := -llua5.1 -linih -lmd -lssl -lcrypto

all: $(B)/ringstar

$(B)/ringstar: $(call objects,lockd/cli/main.c) $(LOCKD_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LOCKD_LIBS) $(LIB_LIBS)

FUZZ_OBJECTS_resp := $(LOCKD_OBJECTS)
FUZZ_LIBS_resp := $(LOCKD_LIBS)

$(B)/test-lockd-state: $(call objects,tests/lockd/test_state.c) $(LOCKD_OBJECTS) $(B)/libringstar.a
	$(LINK) -lcmocka $(LOCKD_LIBS) $(LIB_LIBS)

$(B)/test-lockd-timeline: $(call objects,tests/lockd/test_timeline.c) $(LOCKD_OBJECTS) \
		$(B)/libringstar.a
	$(LINK) -Wl,--wrap=ld_now_ms,--wrap=ld_request_propose -lcmocka $(LOCKD_LIBS) $(LIB_LIBS)

$(B)/script-load: $(call objects,tests/lockd/script_load.c) $(LOCKD_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LOCKD_LIBS) $(LIB_LIBS)

# The Node.js clients that the tests drive, at the versions of the lock file.
build/node/installed: tests/lockd/node/package.json tests/lockd/node/package-lock.json
	mkdir -p $(@D)
	cp $^ $(@D)
	cd $(@D) && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
	touch $@

# $(call lockd_tests,MODULES)
lockd_tests = PYTHONPATH=tests/lockd /usr/bin/python3 -B -m unittest $(1:%=test_%)

# $(call side_by_side,VARIANT,MODULES): these mostly wait, so several run at once.
side_by_side = MAKEFLAGS= $(MAKE) -s -j4 --output-sync RINGSTAR=build/$(1)/ringstar \
	$(2:%=lockd-module-%)
lockd-module-%:
	RINGSTAR=$(RINGSTAR) $(call lockd_tests,$*)

TEST_SUITES += test-lockd test-lockd-faults test-lockd-redis test-verbs-lockd
TEST_SUITES += test-operations
SOAK_SUITES += soak-operations soak-verbs-operations
SOAK_SUITES += soak-lockd soak-verbs-lockd
.PHONY: lockd-asan test-lockd test-lockd-faults test-lockd-redis test-verbs-lockd soak-lockd \
	soak-verbs-lockd

lockd-asan:
	$(MAKE) VARIANT=asan build/asan/ringstar build/asan/test-lockd-state

test-lockd: lockd-asan $(B)/ringstar $(B)/test-lockd-timeline
	build/asan/test-lockd-state
	$(B)/test-lockd-timeline
	+$(call side_by_side,asan,operation command locks limits config types)
	RINGSTAR=build/asan/ringstar $(call lockd_tests,scale)

# A snapshot is the only time that a second thread touches the store.
test-lockd-faults: lockd-asan
	$(MAKE) VARIANT=tsan build/tsan/ringstar
	RINGSTAR=build/tsan/ringstar $(call lockd_tests,snapshots)
	+$(call side_by_side,asan,timing.RaftStar timing.Mencius failures chaos)

test-lockd-redis: lockd-asan $(B)/ringstar-check build/node/installed
	+$(call side_by_side,asan,differential scripts clients libraries)

test-verbs-lockd: $(B)/ringstar $(B)/ringstar-check
	soft-roce/run -- env TRANSPORT=verbs $(call lockd_tests,locks scripts types) \
		-k redis_cli -k order_of_arrival -k never_early -k hot_key -k RaftStar.test_a_message

soak-lockd: $(B)/ringstar $(B)/ringstar-check $(B)/test-lockd-timeline
	SEEDS=2000 $(B)/test-lockd-timeline
	SOAK=1 $(call lockd_tests,scale chaos differential scripts timing)

soak-verbs-lockd: $(B)/ringstar build/node/installed
	soft-roce/run --timeout 1800 -- env TRANSPORT=verbs $(call lockd_tests,types timing libraries)

.PHONY: test-operations soak-operations soak-verbs-operations
test-operations: lockd-asan build/examples/kv_client
	+$(call side_by_side,asan,procedures backups access)

soak-operations: $(B)/ringstar
	SOAK=1 $(call lockd_tests,procedures)

soak-verbs-operations: $(B)/ringstar $(B)/examples/sqlite
	soft-roce/run --memory 3072 --timeout 3600 -- env TRANSPORT=verbs $(call lockd_tests,procedures)
	$(CLUSTER_IN_GUEST) $(CLUSTER_RUN) sqlite:kills

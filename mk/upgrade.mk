# The last release, built from git history, and what is tested and measured beside it.
#
#   make compare-release    latency, throughput, failover and memory, against the release's
#   make compare-everyday   the same for default threading and sparse requests

RELEASED := 492ef0951b07f622e8ef844068ba682b5d66fd40
OLD := build/released-$(shell printf %.7s $(RELEASED))
OLD_MAKE = $(MAKE) -C $(OLD) VARIANT= WERROR=
# The tests do not need it fast, and it builds in a third of the time.
OLD_QUICK := $(OLD)/build/quick

.PHONY: upgrade-programs test-upgrade upgrade-library upgrade-service soak-upgrade \
	soak-verbs-upgrade compare-release compare-everyday
TEST_SUITES += test-upgrade
SOAK_SUITES += soak-upgrade soak-verbs-upgrade

$(OLD)/Makefile:
	git cat-file -e $(RELEASED) 2>/dev/null || { echo "not run: there is no git history here \
		to build the last release from; use a full clone, or run: git fetch --unshallow"; exit 1; }
	rm -rf $(OLD) $(OLD).part
	mkdir -p $(OLD).part
	git archive --output $(OLD).part/source.tar $(RELEASED)
	tar -x -f $(OLD).part/source.tar -C $(OLD).part
	mv $(OLD).part $(OLD)

# Two programs of the release's time, which take whichever library LD_LIBRARY_PATH names.
OLD_REPLICA_OBJECTS := $(patsubst %,$(OLD_QUICK)/obj/tests/%.o, \
	cluster/replica cluster/load cluster/store cluster/record history/json)
upgrade-programs: $(OLD)/Makefile
	$(MAKE) VARIANT= cluster-programs build/libringstar.so build/ringstar
	+$(OLD_MAKE) B=build/quick CFLAGS="-O0" build/quick/libringstar.so build/quick/ringstar \
		$(OLD_REPLICA_OBJECTS:$(OLD)/%=%)
	$(CC) -pthread -o $(OLD_QUICK)/test-replica $(OLD_REPLICA_OBJECTS) -L$(OLD_QUICK) -lringstar
	$(CC) -D_GNU_SOURCE -I$(OLD)/include -o $(OLD_QUICK)/old-structs tests/upgrade/old_structs.c \
		-L$(OLD_QUICK) -lringstar

UPGRADE_RUN = env RINGSTAR_OLD=$(OLD_QUICK) $(CLUSTER_RUN) --directory tests/upgrade

test-upgrade: upgrade-programs
	$(MAKE) --output-sync upgrade-library upgrade-service

upgrade-library:
	RINGSTAR_TRANSPORT=tcp $(UPGRADE_RUN) --jobs 8 programs rolling

upgrade-service:
	RINGSTAR_OLD=$(OLD_QUICK) PYTHONPATH=tests/lockd /usr/bin/python3 -B tests/upgrade/test_service.py

soak-upgrade: upgrade-programs
	$(UPGRADE_RUN) programs rolling

soak-verbs-upgrade: upgrade-programs
	$(CLUSTER_IN_GUEST) $(UPGRADE_RUN) --jobs 2 programs rolling

compare-release:
	scripts/setup demo
	$(MAKE) $(PARALLEL) VARIANT= build/ringstar build/ringstar-bench build/released-bench
	+$(OLD_MAKE) $(PARALLEL) build/ringstar
	/usr/bin/python3 -B bench/study/release.py build/released-bench $(OLD)/build/ringstar \
		--docs $(DOCS) $(STUDY)

# Today's benchmark on the release's library, so that only the library differs. That has no clients,
# and refuses to open one, for want of an id.
build/released-bench: $(OLD)/Makefile $(BENCH_OBJECTS)
	+$(OLD_MAKE) $(PARALLEL) build/libringstar.a
	$(LINK) -Wl,--defsym=ringstar_connect=ringstar_open $(OLD)/build/libringstar.a $(LIB_LIBS) -lm

compare-everyday:
	scripts/setup demo
	$(MAKE) $(PARALLEL) VARIANT= build/ringstar-bench build/released-bench
	/usr/bin/python3 -B bench/study/everyday.py build/released-bench --docs $(DOCS) $(STUDY)

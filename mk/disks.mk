# The lock service on disks that rot, hang and fill.

build/hang-syncs.so: tests/lockd/hang_syncs.c
	@mkdir -p $(@D)
	$(CC) -D_GNU_SOURCE -shared -fPIC -o $@ $<

DISK_TESTS = PYTHONPATH=tests/lockd /usr/bin/python3 -B -m unittest test_disks -k

.PHONY: test-disks soak-verbs-disks
TEST_SUITES += test-disks
SOAK_SUITES += soak-verbs-disks

test-disks: build/ringstar build/hang-syncs.so
	$(MAKE) --output-sync disks-BadDisks. disks-BadDisksMencius. disks-BadDisksUring.

disks-%:
	$(DISK_TESTS) $*

soak-verbs-disks: build/ringstar build/hang-syncs.so
	soft-roce/run --memory 2048 --timeout 1800 -- env TRANSPORT=verbs $(DISK_TESTS) Disks

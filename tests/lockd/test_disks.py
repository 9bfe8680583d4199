"""Disks that rot, hang and fill under running services. FullDisks mounts, so it runs in a guest."""
import os
import pathlib
import signal
import subprocess
from unittest import mock

from harness import LONG, PLAIN_RINGSTAR, Case, until

MIB = 1 << 20


def marked_end(segment):
    """The offset through which the later of the vote file's two marks has the log synced."""
    votes = segment.with_name("vote").read_bytes()
    return 4096 * max(int.from_bytes(votes[at + 24:at + 27], "little") for at in (4096, 12288))


class OnDisk(Case):
    protocol = "raft-star"
    disk_writes = "auto"

    def start(self, **settings):
        return super().start(disk=True, program=PLAIN_RINGSTAR, protocol=self.protocol,
                             disk_writes=self.disk_writes, **settings)

    def write(self, client, *words):
        until(lambda: client("SET", *words) == "OK", "a write succeeds")


class BadDisks(OnDisk):
    def test_a_lock_is_not_granted_again_when_its_record_has_rotted(self):
        cluster = self.start(failure_timeout="500ms", command_timeout="2s")
        cluster.stop(3)
        first = self.client(1)
        token = until(lambda: isinstance(reply := first("LOCK.ACQUIRE", "job", "first-owner", LONG),
                                         int) and reply, "the lock is granted")
        segment = max(pathlib.Path(cluster.path("2")).glob("log-*"))
        until(lambda: marked_end(segment) > segment.read_bytes().rindex(b"first-owner"),
              "its sync is marked")
        cluster.stop(2)
        first("SET", "one", "more")
        cluster.stop(1)
        content = bytearray(segment.read_bytes())
        content[content.rindex(b"first-owner")] ^= 1
        segment.write_bytes(content)

        for replica in 2, 3:
            cluster.start(replica)
        until(lambda: "damaged" in cluster.http(2, "/health")[1], "replica 2 says why it waits")
        second = until(lambda: self.client(3), "replica 3 listens")
        self.assertError(second("LOCK.ACQUIRE", "job", "second-owner", LONG), "no leader")
        self.assertEqual([cluster.http(replica, "/health")[0] for replica in (2, 3)], [503, 503])
        cluster.start(1)
        cluster.await_health()
        for replica in cluster.ids:
            client = self.client(replica)
            until(lambda: client("LOCK.CHECK", "job", token) == 1, "the first owner holds it")
        until(lambda: cluster.info(2)["repairs"] == 1, "the files are replaced")

    def test_a_leader_whose_syncs_hang_hands_over_says_so_and_can_be_stopped(self):
        flag = pathlib.Path(self.scratch("hang"))
        cluster = self.start(failure_timeout="500ms")
        cluster.stop(1, signal.SIGTERM)
        with mock.patch.dict(os.environ, LD_PRELOAD=os.path.abspath("build/hang-syncs.so"),
                             HANG_WHILE=str(flag)):
            cluster.start(1)
        cluster.await_health()
        client = self.client(2)
        until(lambda: client("RINGSTAR.TRANSFER", 1) == "OK" and cluster.info(1)["lanes_led"],
              "replica 1 leads")
        flag.touch()
        self.write(client, "key", "small enough for io_uring")
        for _ in range(48):  # more than any log holds
            self.write(client, "key", "x" * (MIB - 1024))
        until(lambda: not cluster.info(1)["lanes_led"], "it has handed over")
        until(lambda: "the disk has not answered" in cluster.log(1), "it logs the cause")
        status, text = cluster.http(1, "/health")
        self.assertEqual(status, 503)
        self.assertIn("disk", text)
        cluster.stop(1, signal.SIGTERM)
        self.write(client, "key", "after")


class FullDisks(OnDisk):
    def plan_small_disks(self, **settings):
        cluster = self.start(**settings)
        for replica in cluster.ids:
            cluster.stop(replica, signal.SIGTERM)
            path = cluster.path(str(replica))
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m,mode=700", "none", path],
                           check=True)
            self.addCleanup(subprocess.run, ["umount", "-l", path], check=True)
        return cluster

    def test_a_state_that_has_outgrown_its_disk_can_be_made_smaller(self):
        cluster = self.plan_small_disks(size=1)
        cluster.start(1)
        cluster.await_health()
        client = self.client(1)
        count = 0
        while "does not fit" not in cluster.log(1):
            self.assertEqual(client("SET", count := count + 1, "x" * 65536), "OK")
        self.assertEqual(client("FLUSHALL"), "OK")
        for _ in range(25 * MIB // 65536):
            self.assertEqual(client("SET", "key", "x" * 65536), "OK")

    def test_small_writes_never_fill_small_disks(self):
        cluster = self.plan_small_disks()
        for restart in range(2):
            for replica in cluster.ids:
                cluster.start(replica)
            cluster.await_health()
            client = self.client(1)
            self.assertEqual(client("GET", "key"), b"last" if restart else None)
            while not restart and cluster.info(1)["log_syncs"] * 4096 < 25 * MIB:
                for number in range(100):
                    self.write(client, "key", number)
            self.write(client, "key", "last")
            for replica in cluster.ids:
                cluster.stop(replica)


class BadDisksMencius(BadDisks):
    protocol = "mencius"


class BadDisksUring(BadDisks):
    disk_writes = "io-uring"


class FullDisksUring(FullDisks):
    disk_writes = "io-uring"


class FullDisksMencius(FullDisks):
    protocol = "mencius"

"""What only an RDMA device can show. Run these inside soft-roce/run."""

import os
import shutil
import subprocess
from pathlib import Path

from harness import MIB, SOAK, ClusterTest, report, wait_for

NOBODY = 65534
DRIVER = os.environ.get("RINGSTAR_DRIVER", "rxe")


def rdma(*arguments):
    return subprocess.run(["rdma", *arguments], check=True, timeout=120, capture_output=True,
                          text=True).stdout


class Verbs(ClusterTest):
    def entries_move_as_writes(self, size):
        count, command_bytes = 300, 1024
        cluster = self.found(size, failure_timeout="10s")
        leader = cluster.leader()
        cluster.await_links()
        before = [replica.status() for replica in cluster.live]
        cluster.burst([leader], count, size=command_bytes)
        cluster.verify()
        for replica, old in zip(cluster.live, before):
            new = replica.status()
            sends = new.two_sided_sends - old.two_sided_sends
            # On iWARP a doorbell is an empty send, which follows a write.
            self.assertLessEqual(sends, new.ring_writes - old.ring_writes if DRIVER == "siw" else 0)
            self.assertGreater(new.ring_writes, old.ring_writes)
            if replica is leader:
                sent = new.bytes_sent - old.bytes_sent
                self.assertGreater(sent, (size - 1) * count * command_bytes)
                report(f"{size} replicas: the leader sent {sent} bytes in "
                       f"{new.ring_writes - old.ring_writes} RDMA writes and {sends} sends")
            else:
                self.assertGreater(new.bytes_received - old.bytes_received, count * command_bytes)

    def test_entries_move_as_rdma_writes_among_three(self):
        self.entries_move_as_writes(3)

    def test_entries_move_as_rdma_writes_among_five(self):
        self.entries_move_as_writes(5)

    def test_five_replicas_run_unprivileged_with_8_mib_of_locked_memory(self):
        cluster = self.plan(5, durable=True)
        cluster.program = Path(shutil.copy(cluster.program, cluster.directory))
        for path in (cluster.directory, cluster.settings["secret_file"]):
            os.chown(path, NOBODY, NOBODY)
        cluster.prefix = ["prlimit", f"--memlock={8 * MIB}", "setpriv", f"--reuid={NOBODY}",
                          f"--regid={NOBODY}", "--clear-groups"]
        cluster.start(cluster.replicas)
        cluster.await_service()
        cluster.load()
        leader = cluster.leader()
        self.assertEqual(Path(f"/proc/{leader.process.pid}").stat().st_uid, NOBODY)
        report(f"five replicas: one has {leader.memory('VmPin') / MIB:.1f} MiB pinned")
        leader.kill()
        leader.start()
        leader.load()
        cluster.await_progress()
        cluster.verify()


class Device(ClusterTest):
    alone = True

    def test_the_device_is_deleted_and_added_again_under_load(self):
        mounts = Path("/proc/mounts").read_text()
        self.assertIn(" 9p ", mounts, "this deletes a device, so it runs only in a guest")
        link = rdma("link", "show").split()
        device, interface = link[1].split("/")[0], link[link.index("netdev") + 1]
        cluster = self.found()
        cluster.load()
        for _ in range(10 if SOAK else 1):
            cluster.await_progress()
            rdma("link", "delete", device)
            try:
                wait_for("the replicas to notice",
                         lambda: all(replica.status().problem for replica in cluster.live))
            finally:
                rdma("link", "add", device, "type", DRIVER, "netdev", interface)
        cluster.await_progress()
        cluster.verify()

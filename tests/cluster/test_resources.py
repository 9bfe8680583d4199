"""What a replica uses does not depend on how long it has run."""

import time

from harness import EMULATED, MIB, SOAK, ClusterTest, report

# The first stretch must fill the log in memory, so a short run has larger commands.
FIRST, SIZE = (1_000_000, 64) if SOAK and not EMULATED else (20_000, 1024)
LAST = FIRST * (10 if SOAK else 4)
SETTINGS = {"failure_timeout": "10s"}


class Idle(ClusterTest):
    alone = True

    def uses_under_two_percent(self, protocol, reads):
        cluster = self.found(failure_timeout=None, protocol=protocol, reads=reads)
        start = time.monotonic()
        before = [replica.cpu_seconds() for replica in cluster.live]
        time.sleep(10 if SOAK else 2)
        used = [replica.cpu_seconds() - old for replica, old in zip(cluster.live, before)]
        shares = [100 * seconds / (time.monotonic() - start) for seconds in used]
        report(f"{protocol}, {reads}: idle replicas use "
               + ", ".join(f"{share:.2f}%" for share in shares) + " of a core")
        self.assertGreater(min(shares), 0)
        self.assertLess(max(shares), 2)
        cluster.close()

    def test_a_replica_uses_under_two_percent_of_a_core(self):
        for protocol in ("raft-star", "mencius") if SOAK else ("raft-star",):
            for reads in ("index", "quorum-lease") if SOAK else ("index",):
                self.uses_under_two_percent(protocol, reads)


class Resources(ClusterTest):
    def run_commands(self, cluster, count):
        """Returns the most memory, and the most disk, that any replica was seen to use."""
        steps, memory, disk = 20, 0, 0
        for _ in range(steps):
            cluster.burst(cluster.live[:1], count // steps, size=SIZE, keys=1024, window=512,
                          recorded=False)
            memory = max(memory, *(replica.memory() for replica in cluster.live))
            if cluster.durable:
                disk = max(disk, *(replica.disk_bytes() for replica in cluster.live))
        return memory, disk

    def assert_applied(self, cluster, count):
        summaries = [replica.eventually("summary") for replica in cluster.live]
        self.assertEqual(summaries, summaries[:1] * len(summaries))
        self.assertGreaterEqual(summaries[0].swaps, count)

    def test_memory_stays_flat(self):
        cluster = self.found(**SETTINGS)
        early, _ = self.run_commands(cluster, FIRST)
        late, _ = self.run_commands(cluster, LAST - FIRST)
        report(f"memory after {FIRST} and {LAST} commands: {early / MIB:.1f}, {late / MIB:.1f} MiB")
        self.assert_applied(cluster, LAST)
        self.assertLess(late - early, 4 * MIB)

    def restart(self, cluster):
        """Returns how long a follower took to open, and how many commands it replayed."""
        replica = cluster.follower()
        replica.kill()
        start = time.monotonic()
        replica.start()
        seconds = time.monotonic() - start
        replica.eventually("summary")
        return seconds, replica.status().replayed

    def test_memory_disk_and_restart_stay_flat_with_a_data_directory(self):
        checkpoint = 4 * MIB
        cluster = self.found(durable=True, checkpoint_bytes=checkpoint, **SETTINGS)
        stages = []
        for total, count in ((FIRST, FIRST), (LAST, LAST - FIRST)):
            memory, disk = self.run_commands(cluster, count)
            seconds, replayed = self.restart(cluster)
            report(f"after {total} commands: memory {memory / MIB:.1f} MiB, disk {disk / MIB:.1f} "
                   f"MiB, restart {seconds * 1000:.0f} ms with {replayed} commands replayed")
            self.assertLess(disk, 5 * checkpoint)
            self.assertLess(replayed * SIZE, 5 * checkpoint)
            stages.append(memory)
        self.assert_applied(cluster, LAST)
        self.assertLess(stages[1] - stages[0], 8 * MIB)

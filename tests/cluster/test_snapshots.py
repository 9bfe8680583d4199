"""A replica that has fallen out of the log catches up by one snapshot, whatever goes wrong."""

import signal
import time

from harness import EMULATED, KEYS, MIB, PATIENCE_S, SOAK, ClusterTest, Code, report, wait_for


class Snapshots(ClusterTest):
    def catches_up_once(self, cluster, replica, **settings):
        replica.start(**settings)
        replica.eventually("read", 0)
        replica.await_voter()
        cluster.load()
        cluster.await_progress()
        summary = cluster.verify()
        status = replica.status()
        self.assertEqual((status.restores, status.snapshots_installed), (1, 1))
        return summary

    def cluster_with_a_laggard(self, **settings):
        cluster = self.found(**settings)
        laggard = cluster.follower()
        laggard.kill()
        cluster.outrun_the_log()
        cluster.load()
        return cluster, laggard

    def test_a_replica_far_behind_catches_up_once_and_keeps_the_snapshot(self):
        cluster, laggard = self.cluster_with_a_laggard(durable=True)
        self.catches_up_once(cluster, laggard)
        laggard.kill()
        laggard.start()
        cluster.verify()
        self.assertEqual(laggard.status().restores, 0)

    def test_a_mencius_replica_far_behind_catches_up_once(self):
        self.catches_up_once(*self.cluster_with_a_laggard(durable=True, protocol="mencius"))

    def test_a_replica_whose_log_conflicts_with_the_snapshot_catches_up_once(self):
        cluster = self.found(durable=True, failure_timeout="3s")
        old_leader = cluster.leader()
        followers = cluster.others(old_leader)
        followers[0].pause()
        old_leader.must("swap", 0)  # needs its own sync, so none is left in flight
        followers[1].pause()
        syncs = old_leader.status().log_syncs
        orphan = old_leader.attempt("swap", KEYS, seconds=0.2)
        self.assertEqual(orphan.code, Code.UNKNOWN)
        wait_for("the orphan to be synced", lambda: old_leader.status().log_syncs > syncs)
        status = old_leader.status()
        self.assertGreater(status.last_index, status.commit_index)
        for replica in cluster.replicas:
            replica.kill()
        cluster.start(followers)
        cluster.outrun_the_log()
        old_leader.start()
        self.assertEqual(old_leader.eventually("read", KEYS).observed, 0)
        cluster.verify()
        self.assertEqual(old_leader.status().restores, 1)

    def test_a_replica_that_crashes_in_an_install_catches_up_once(self):
        cluster, laggard = self.cluster_with_a_laggard(durable=True)
        laggard.launch(die_in_restore=1)
        laggard.await_exit(-signal.SIGKILL)
        self.catches_up_once(cluster, laggard)

    def test_a_transfer_whose_sender_dies_is_finished_by_another(self):
        cluster = self.found(size=5)
        laggard = cluster.follower()
        laggard.kill()
        cluster.outrun_the_log(24)
        laggard.start(restore_ms_per_mib=1000)
        wait_for("the restore to begin", lambda: laggard.status().restores)
        next(sender for sender in cluster.others(laggard) if sender.status().snapshots).kill()
        laggard.ask("restore-ms-per-mib", 0)
        laggard.await_voter()
        cluster.verify()
        status = laggard.status()
        self.assertEqual((status.restores, status.snapshots_installed), (2, 1))

    def test_a_large_state_moves_without_a_second_copy_or_a_stall(self):
        mebibytes = (256 if SOAK else 32) if EMULATED else (1024 if SOAK else 128)
        cluster = self.found(failure_timeout="5s")
        cluster.outrun_the_log(mebibytes)
        leader, joiner = cluster.leader(), cluster.follower()
        term = leader.status().term
        joiner.kill()
        senders = cluster.live
        peaks = [sender.memory("VmHWM") for sender in senders]
        cluster.load()

        joiner.start(restore_ms_per_mib=max(1, 2000 // mebibytes))
        wait_for("the restore to begin", lambda: joiner.status().restores)
        writes, deadline = 0, time.monotonic() + 10 * PATIENCE_S
        while True:
            for sender in senders:
                sender.must("swap", 0)
            if joiner.status().snapshots_installed:
                break
            self.assertLess(time.monotonic(), deadline, "the install does not end")
            writes += len(senders)
        joiner.await_voter()
        summary = cluster.verify()

        growth = max(sender.memory("VmHWM") - peak for sender, peak in zip(senders, peaks))
        excess = joiner.memory("VmHWM") - max(peaks)
        report(f"{mebibytes} MiB state: {writes} one-at-a-time writes ended during the install; "
               f"peak memory: sender {growth / MIB:+.1f} MiB, receiver {excess / MIB:+.1f} MiB")
        self.assertGreaterEqual(summary.ballast_mib, mebibytes)
        self.assertGreaterEqual(writes, 4)
        self.assertLess(max(growth, excess), 16 * MIB)
        self.assertEqual(joiner.status().restores, 1)
        self.assertEqual(leader.status().term, term)

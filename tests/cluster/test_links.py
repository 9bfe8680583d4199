"""A cluster starts in any order, shuts down in any state, and ignores strangers."""

import itertools
import time

from harness import SOAK, ClusterTest, Code, Role, wait_for


class Start(ClusterTest):
    def test_replicas_start_in_any_order_and_none_serves_before_all_are_up(self):
        orders = list(itertools.permutations(range(3)))
        for order in orders if SOAK else [orders[0], orders[3], orders[5]]:
            cluster = self.plan()
            *early, last = (cluster.replicas[index] for index in order)
            for replica in early:
                replica.start()
                self.assertEqual(replica.attempt("swap", 0, seconds=0.1).code, Code.UNAVAILABLE)
                self.assertEqual(replica.status().role, Role.JOINING)
            last.start()
            cluster.await_service()
            cluster.verify()
            cluster.close()

    def test_nine_replicas_start_at_once(self):
        self.found(9).verify()


class Shutdown(ClusterTest):
    """Closing fails a test if it hangs, or if a request in flight does not end exactly once."""

    def test_closing_under_load_with_peers_stopped_dead_or_absent(self):
        for _ in range(10 if SOAK else 1):
            cluster = self.found(durable=True)
            first, second, third = cluster.replicas
            cluster.load(window=256, size=16384, pause_us=200, timeout_s=600)
            cluster.await_progress()
            second.pause()
            first.close()
            second.kill()
            third.close()
            for _ in range(3):
                first.start()
                first.load(timeout_s=600)
                first.close()
            cluster.start(cluster.replicas)
            cluster.verify()
            cluster.close()

    def test_closing_both_ends_of_a_snapshot_transfer(self):
        cluster = self.found()
        joiner = cluster.follower()
        joiner.kill()
        cluster.outrun_the_log(22)
        for receiver_closes_first in (True, False):
            joiner.start(restore_ms_per_mib=500)
            wait_for("the restore to begin", lambda: joiner.status().restores)
            self.assertEqual(joiner.status().snapshots_installed, 0)
            for replica in [] if receiver_closes_first else cluster.others(joiner):
                replica.close()
            joiner.close()


class Strangers(ClusterTest):
    def test_a_replica_that_differs_is_refused_in_one_line_and_the_rest_carry_on(self):
        cluster = self.found(failure_timeout="5s")
        leader, stranger = cluster.leader(), cluster.follower()
        term = leader.status().term
        stranger.kill()
        cluster.load()
        differences = {"secret": {"secret_file": cluster.secret("another")},
                       "cluster": {"cluster": "another"},
                       "protocol": {"protocol": "paxos"}}
        for word, settings in differences.items():
            known = len(leader.log.read_text())

            def complaints():
                return [line for line in leader.log.read_text()[known:].splitlines()
                        if word in line]
            stranger.start(**settings)
            wait_for(f"the leader to log a different {word}", complaints)
            time.sleep(0.1)  # several more tries
            leader.await_progress()
            self.assertEqual(stranger.status().bytes_received, 0)
            self.assertEqual(len(complaints()), 1, complaints())
            stranger.close()
        stranger.start()
        stranger.await_voter()
        cluster.verify()
        self.assertEqual(leader.status().term, term)

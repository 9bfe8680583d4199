"""Replicas that are killed, or lose their state, lose nothing that was acknowledged."""

import random
import shutil
import time

from harness import EMULATED, SOAK, ClusterTest, Code, report, wait_for


class Kills(ClusterTest):
    def kill_at_random(self, rounds, size=3, **settings):
        """The small checkpoints make kills land in snapshots and compactions too."""
        chance = random.Random(rounds)
        cluster = self.found(size, durable=True, checkpoint_bytes="1MiB", heartbeat="20ms",
                             failure_timeout="1s" if EMULATED else "250ms", **settings)
        plan = {"size": 2048, "window": 32, "pause_us": 3000 if EMULATED else 300}
        cluster.load(**plan)
        for number in range(rounds):
            if chance.random() < 0.7:
                chance.choice(cluster.live).await_progress()
            time.sleep(chance.uniform(0, 0.15))
            victims = chance.sample(cluster.live, size - number % size)
            for victim in victims:
                victim.process.kill()
            for victim in victims:
                victim.kill()
            cluster.start(victims)
            for victim in victims:
                victim.load(**plan)
        cluster.await_progress()
        summary = cluster.verify()
        if SOAK:
            report(f"{rounds} rounds of kill -9, {size} replicas {settings}: {summary.history}")

    def rounds(self, full):
        if EMULATED:
            return full // 5 if SOAK else 3
        return full if SOAK else 6

    def test_raft_star_loses_nothing(self):
        self.kill_at_random(self.rounds(200))

    def test_quorum_leases_lose_nothing(self):
        self.kill_at_random(self.rounds(50), 5, reads="quorum-lease")

    def test_mencius_loses_nothing(self):
        self.kill_at_random(self.rounds(200), protocol="mencius")

    def test_raft_loses_nothing(self):
        self.kill_at_random(self.rounds(50), protocol="raft")

    def test_paxos_loses_nothing(self):
        self.kill_at_random(self.rounds(50), protocol="paxos")

    def test_a_wide_window_in_low_memory_loses_nothing(self):
        self.kill_at_random(self.rounds(50), window_entries=16384, low_memory="true")

    def test_a_cluster_of_one_loses_nothing(self):
        self.kill_at_random(self.rounds(50), 1)


class LostState(ClusterTest):
    def rejoins_one_by_one(self, **settings):
        cluster = self.found(**settings)
        cluster.load()
        for replica in cluster.replicas:
            replica.kill()
            if cluster.durable:
                shutil.rmtree(replica.data)
            replica.start()
            replica.load()
            replica.await_voter()
            cluster.await_progress()
        cluster.verify()

    def test_replicas_that_lose_their_memory_rejoin(self):
        self.rejoins_one_by_one()

    def test_replicas_with_wiped_disks_rejoin(self):
        self.rejoins_one_by_one(durable=True)

    def test_mencius_replicas_that_lose_their_memory_rejoin(self):
        self.rejoins_one_by_one(protocol="mencius")

    def refuses_service_until_forced(self, **settings):
        cluster = self.found(**settings)
        survivor, *blank = cluster.replicas
        self.assertIn("has a leader", survivor.attempt("recover").message)
        last = survivor.eventually("swap", 1).written
        for replica in blank:
            replica.kill()
        cluster.start(blank)
        for replica in cluster.live:
            wait_for("the status to name the loss", lambda: "recover" in replica.status().problem)
        for replica in cluster.live:
            refusal = replica.attempt("read", 1, seconds=0.3)
            self.assertEqual(refusal.code, Code.UNAVAILABLE)
            self.assertIn("majority", refusal.message)
            self.assertNotEqual(replica.attempt("swap", 2, seconds=0.1).code, Code.OK)
        self.assertIn("holds no state", blank[0].attempt("recover").message)

        survivor.eventually("recover")
        cluster.await_service()
        self.assertEqual([replica.eventually("read", 1).observed for replica in blank], [last] * 2)
        survivor.kill()
        cluster.verify()

    def test_a_blank_majority_refuses_service_until_recovery_is_forced(self):
        self.refuses_service_until_forced()

    def test_a_blank_mencius_majority_refuses_service_until_recovery_is_forced(self):
        self.refuses_service_until_forced(protocol="mencius")

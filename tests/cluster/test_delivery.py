"""Commit on delivery: what has landed in a follower's ring counts, and is never lost."""

import random
import time

from harness import EMULATED, SOAK, ClusterTest, report, wait_for


class Delivery(ClusterTest):
    def found(self, size=3):
        """A leader steps down once its followers have been silent for a failure timeout."""
        return super().found(size, commit="delivery", failure_timeout="60s")

    def leader_with_promises(self, cluster):
        leader = cluster.leader()
        before = leader.status().commits_by_delivery

        def counts_a_delivery():
            for replica in cluster.live:
                replica.eventually("swap", 0)
            return leader.status().commits_by_delivery > before
        wait_for("a commit on delivery", counts_a_delivery)
        return leader

    def fail_over(self, cluster, leader, followers):
        leader.kill()
        for follower in followers:
            follower.resume()
        followers[0].eventually("swap", 0)
        leader.start()
        leader.await_voter()

    def test_a_leader_commits_and_reads_while_its_followers_are_stopped(self):
        for size in (3,) if EMULATED and not SOAK else (3, 5):
            cluster = self.found(size)
            leader = self.leader_with_promises(cluster)
            followers = cluster.others(leader)
            for follower in followers:
                follower.pause()
            before = leader.status()
            for key in range(8):
                leader.must("swap", key)
                leader.must("read", key)
            after = leader.status()
            self.assertEqual(after.commits_by_delivery - before.commits_by_delivery, 8)
            self.assertEqual(after.reads_by_index - before.reads_by_index, 8)
            self.fail_over(cluster, leader, followers)
            cluster.verify()
            cluster.close()

    def test_nothing_acknowledged_is_lost_whenever_they_stop_and_it_dies(self):
        cluster = self.found()
        rounds = (50 if EMULATED else 1000) if SOAK else (2 if EMULATED else 10)
        seed = random.randrange(1 << 32)
        report(f"{rounds} rounds, seed {seed}")
        draw = random.Random(seed)
        while_stopped = 0
        for _ in range(rounds):
            leader = self.leader_with_promises(cluster)
            followers = cluster.others(leader)
            draw.shuffle(followers)
            leader.load(window=draw.choice([1, 4, 16]), size=draw.choice([64, 1024, 20000]),
                        pause_us=draw.choice([50, 500]), count=200)
            for follower in followers:
                time.sleep(draw.random() / 200)
                follower.pause()
            before = leader.status().commits_by_delivery
            time.sleep(draw.random() / 100)
            while_stopped += leader.status().commits_by_delivery - before
            self.fail_over(cluster, leader, followers)
        cluster.verify()
        report(f"{while_stopped} commits while both followers were stopped")

    def test_a_follower_closes_its_door_on_a_stopped_leader_before_it_votes(self):
        cluster = super().found(commit="delivery")
        old = self.leader_with_promises(cluster)
        cluster.load()
        cluster.await_progress()
        old.pause()
        cluster.await_progress()
        old.resume()
        cluster.await_progress()
        cluster.verify()

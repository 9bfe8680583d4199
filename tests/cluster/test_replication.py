"""Each protocol and read mode replicates, and outlives its leader."""

from harness import MIB, ClusterTest, Code, wait_for


class Replication(ClusterTest):
    def survives_the_leader(self, size=3, **settings):
        cluster = self.found(size, **settings)
        cluster.load()
        for _ in range(size // 2):
            cluster.await_progress()
            cluster.leader().kill()
        cluster.await_progress()
        cluster.verify()
        return cluster

    def test_raft_star_survives_its_leader(self):
        cluster = self.survives_the_leader()
        self.assertGreater(cluster.follower().status().reads_by_index, 0)

    def test_raft_survives_its_leader(self):
        self.survives_the_leader(protocol="raft")

    def test_paxos_survives_its_leader(self):
        self.survives_the_leader(protocol="paxos")

    def test_five_replicas_survive_two_leaders(self):
        self.survives_the_leader(5)

    def test_log_reads_survive_the_leader(self):
        cluster = self.survives_the_leader(reads="log")
        self.assertGreater(cluster.follower().status().reads_by_log, 0)

    def test_leader_lease_reads_survive_the_leader(self):
        cluster = self.survives_the_leader(reads="leader-lease", lease="800ms")
        cluster.load()
        wait_for("a lease read", lambda: cluster.leader().status().reads_by_lease > 0)

    def test_replicas_polled_by_their_caller_survive_the_leader(self):
        self.survives_the_leader(caller_polls="true")

    def test_the_largest_commands_pass_through_small_rings(self):
        cluster = self.found(ring_bytes="64KiB")
        cluster.burst(cluster.live, 3, size=MIB)
        self.assertEqual([replica.status().ok for replica in cluster.live], [3, 3, 3])
        cluster.verify()

    def test_a_minority_neither_writes_nor_reads(self):
        cluster = self.found(commit="ack")  # on delivery, a stopped follower counts for a while
        leader = cluster.leader()
        followers = cluster.others(leader)
        for follower in followers:
            follower.pause()
        self.assertIn(leader.attempt("swap", 0, seconds=0.3).code, (Code.UNKNOWN, Code.UNAVAILABLE))
        self.assertEqual(leader.attempt("read", 0, seconds=0.3).code, Code.UNAVAILABLE)
        wait_for("the status to name a problem", lambda: leader.status().problem)
        for follower in followers:
            follower.resume()
        cluster.verify()

    def test_a_replica_back_from_a_pause_deposes_nobody(self):
        cluster = self.found(failure_timeout="3s")
        leader, sleeper = cluster.leader(), cluster.follower()
        term = leader.status().term
        sleeper.pause()
        wait_for("the link to time out",
                 lambda: not leader.status().members[sleeper.id - 1].connected)
        sleeper.resume()
        cluster.verify()
        self.assertEqual([replica.status().term for replica in cluster.live], [term] * 3)

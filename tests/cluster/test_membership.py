"""Members are added, promoted, removed and made leader under load."""

from harness import ClusterTest, Code, Role, wait_for


def voters(replica):
    return [member.id for member in replica.status().members if member.voter]


class Membership(ClusterTest):
    def admit(self, cluster):
        sponsor, newcomer = cluster.live[-1], cluster.newcomer()
        newcomer.start()
        sponsor.eventually("add", newcomer.id, newcomer.address)
        newcomer.load()
        newcomer.await_progress()
        self.assertEqual(newcomer.status().role, Role.LEARNER)
        return newcomer

    def replace_everyone(self, **settings):
        cluster = self.found(**settings)
        cluster.load()
        for old in list(cluster.replicas):
            newcomer = self.admit(cluster)
            newcomer.eventually("promote", newcomer.id)
            newcomer.eventually("remove", old.id)
            old.close()
            cluster.await_progress()
        cluster.verify()
        for replica in cluster.live:
            self.assertEqual(voters(replica), [4, 5, 6])
        return cluster

    def test_every_member_is_replaced(self):
        cluster = self.replace_everyone(durable=True)
        members = cluster.live
        for replica in members:
            replica.kill()
        cluster.start(members)
        cluster.verify()

    def test_every_member_is_replaced_under_quorum_leases(self):
        self.replace_everyone(reads="quorum-lease")

    def test_every_mencius_member_is_replaced_and_each_successor_leads_a_lane(self):
        cluster = self.replace_everyone(protocol="mencius", durable=True)
        self.assertEqual(sorted(m.lane for m in cluster.live[0].status().members), [0, 1, 2])
        wait_for("a lane each", lambda: all(r.status().lanes_led == 1 for r in cluster.live))

    def test_a_dead_member_is_replaced(self):
        cluster = self.found()
        cluster.load()
        dead = cluster.leader()
        dead.kill()
        cluster.live[0].eventually("remove", dead.id)
        newcomer = self.admit(cluster)
        newcomer.eventually("promote", newcomer.id)
        cluster.live[0].kill()
        cluster.await_progress()
        cluster.verify()

    def test_a_cluster_grows_from_one_and_its_leader_removes_itself(self):
        cluster = self.found(1)
        founder = cluster.leader()
        founder.load()
        for _ in range(2):
            founder.eventually("promote", self.admit(cluster).id)
        founder.eventually("remove", founder.id)
        wait_for("the founder to leave", lambda: founder.status().role == Role.JOINING)
        self.assertEqual(founder.attempt("read", 0, seconds=0.2).code, Code.UNAVAILABLE)
        founder.close()
        cluster.verify()
        self.assertEqual(voters(cluster.leader()), [2, 3])

    def test_changes_that_make_no_sense_are_refused_with_a_reason(self):
        cluster = self.found(1)
        only = cluster.leader()
        for request in (("remove", 1), ("promote", 9), ("transfer", 9), ("add", 2, "no-port"),
                        ("add", 64, only.address), ("add", 1, cluster.addresses.new())):
            answer = only.attempt(*request)
            self.assertEqual(answer.code, Code.INVALID, request)
            self.assertTrue(answer.message, request)
        only.must("add", 2, cluster.addresses.new())
        self.assertNotEqual(only.attempt("promote", 2, seconds=0.5).code, Code.OK)
        cluster.verify()
        self.assertEqual(voters(only), [1])


class Transfer(ClusterTest):
    def test_leadership_visits_every_replica(self):
        cluster = self.found(reads="leader-lease", failure_timeout="5s")
        cluster.load()
        for target in cluster.replicas + cluster.replicas[:1]:
            cluster.follower().eventually("transfer", target.id)
            wait_for("the target to lead", lambda: cluster.leader() is target)
            cluster.await_progress()
        cluster.verify()

    def test_a_transfer_to_a_stopped_replica_leaves_a_cluster_that_takes_writes(self):
        cluster = self.found()
        cluster.load()
        leader, target = cluster.leader(), cluster.follower()
        target.pause()
        self.assertNotEqual(leader.attempt("transfer", target.id, seconds=0.5).code, Code.OK)
        cluster.await_progress()
        target.resume()
        cluster.await_progress()
        cluster.verify()

    def test_a_transfer_cut_off_by_the_leaders_death_leaves_a_cluster_that_takes_writes(self):
        cluster = self.found()
        cluster.load()
        leader, target = cluster.leader(), cluster.follower()
        target.pause()
        leader.attempt("transfer", target.id, seconds=0.05)
        leader.kill()
        target.resume()
        cluster.await_progress()
        cluster.verify()

    def test_a_replica_hands_over_before_it_shuts_down(self):
        """The failure timeout is longer than any wait here, so only a handover can pass."""
        for protocol in ("raft-star", "mencius"):
            cluster = self.found(protocol=protocol, failure_timeout="600s")
            cluster.load()
            leaver = next(replica for replica in cluster.live if replica.status().lanes_led)
            leaver.must("transfer", 0)
            leaver.close()
            cluster.await_progress()
            cluster.verify()

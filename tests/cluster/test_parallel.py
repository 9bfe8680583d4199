"""ParallelRaft, in both variants, under a mix of large and small commands from every replica."""

import random
import shutil

from harness import EMULATED, MIB, PATIENCE_S, SOAK, ClusterTest, wait_for

# A replica that has returned may stay seconds behind a load that saturates the machine.
MIX = {"size": MIB // (8 if EMULATED else 4), "small": 90, "window": 4 if EMULATED else 16,
       "pause_us": 20_000 if EMULATED else 1000, "timeout_s": PATIENCE_S}


class Variant:
    """The cases of both. In each, index reads at every replica are part of the checked history."""

    settings: dict[str, object]

    def found_mixed(self, size=3, **settings):
        cluster = self.found(size, **self.settings | settings)
        cluster.load(**MIX)
        cluster.await_progress()
        return cluster

    def restart(self, cluster, replicas):
        cluster.start(replicas)
        for replica in replicas:
            replica.load(**MIX)

    def test_large_and_small_commands_from_any_replica_apply_once(self):
        cluster = self.found(**self.settings, failure_timeout="10s")
        before = cluster.verify().swaps
        count = 100 if EMULATED else 400
        cluster.burst(cluster.live, count, size=MIB, small=95, window=8)
        self.assertEqual([replica.status().ok for replica in cluster.live], [count] * 3)
        self.assertEqual(cluster.live[0].must("summary").swaps - before, 3 * count)
        self.check_order(cluster)
        cluster.load(**MIX)
        wait_for("index reads", lambda: all(each.status().reads_by_index for each in cluster.live))
        cluster.verify()

    def test_kills_on_disk_lose_nothing(self):
        chance = random.Random(1)
        cluster = self.found_mixed(durable=True, checkpoint_bytes="4MiB", apply_threads=4,
                                   failure_timeout="2s" if EMULATED else "500ms")
        for number in range(30 if SOAK else 3):
            leader = cluster.leader()
            victims = [leader, *chance.sample(cluster.others(leader), number % 3)]
            for victim in victims:
                victim.process.kill()
            for victim in victims:
                victim.kill()
            self.restart(cluster, victims)
            cluster.await_progress()
        cluster.verify()

    def test_leaders_that_lose_their_memory_rejoin(self):
        cluster = self.found_mixed(5 if SOAK else 3)
        for _ in range(10 if SOAK else 2):
            leader = cluster.leader()
            leader.kill()
            self.restart(cluster, [leader])
            leader.await_voter()
            cluster.await_progress()
        cluster.verify()

    def test_a_laggard_and_a_wiped_replica_catch_up_by_snapshots(self):
        cluster = self.found(**self.settings, durable=True, apply_threads=2)
        laggard = cluster.follower()
        laggard.kill()
        cluster.outrun_the_log(2)
        cluster.load(**MIX)
        for _ in range(2):
            self.restart(cluster, [laggard])
            laggard.eventually("read", 0)
            laggard.await_voter()
            cluster.await_progress()
            cluster.verify()
            self.assertGreaterEqual(laggard.status().snapshots_installed, 1)
            laggard.kill()
            shutil.rmtree(laggard.data)
            cluster.load(**MIX)

    def test_the_leader_is_replaced_by_a_new_member(self):
        cluster = self.found_mixed(durable=True)
        old, newcomer = cluster.leader(), cluster.newcomer()
        newcomer.start()
        old.eventually("add", newcomer.id, newcomer.address)
        newcomer.load(**MIX)
        newcomer.eventually("promote", newcomer.id)
        newcomer.eventually("remove", old.id)
        old.close()
        newcomer.eventually("transfer", newcomer.id)
        cluster.await_progress()
        cluster.verify()
        voters = {member.id for member in newcomer.status().members if member.voter}
        self.assertEqual(voters, {1, 2, 3, 4} - {old.id})

    def test_what_it_cannot_do_is_refused_with_the_reason(self):
        replica = self.plan(**self.settings).replicas[0]
        for setting, reason in [({"reads": "quorum-lease"}, "past holes"),
                                ({"commit": "delivery"}, "use ack")]:
            replica.launch(**setting)
            self.assertIn(reason, replica.receive().message)
            replica.await_exit(1)


class OutOfOrder(Variant, ClusterTest):
    settings = {"protocol": "parallel-raft"}

    def check_order(self, cluster):
        """Small commands on keys of their own run before large ones that were ahead of them."""
        large, small = cluster.follower(), cluster.leader()
        large.load(**MIX | {"size": MIB, "small": 0, "window": 2, "keys": 1, "reads": 0})
        small.load(first_key=1, keys=7, reads=0, pause_us=200)
        wait_for("a command to overtake", lambda: small.status().out_of_order)


class InOrder(Variant, ClusterTest):
    settings = {"protocol": "parallel-raft-se"}

    def check_order(self, cluster):
        self.assertEqual([replica.status().out_of_order for replica in cluster.live], [0] * 3)

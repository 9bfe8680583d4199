"""Under FLAIR, followers answer a router's reads, and no fault makes one stale."""

import random
import time

from callers import Client, ClientTest, connect, progress
from harness import EMULATED, SOAK, Code, Role, report, wait_for

QUICK = {"heartbeat": "20ms", "failure_timeout": "1s" if EMULATED else "250ms"}
SLOW_LEASE = {"lease": "2s"} if EMULATED else {}
ENDLESS_LEASE = {"lease": "1h", "failure_timeout": "30s" if EMULATED else "10s"}


def await_routing(routers):
    """Returns the one whose reads followers answer."""
    before = {router: router.status().reads_routed for router in routers}
    return wait_for("reads at followers", lambda: next(
        (router for router in routers if router.status().reads_routed > before[router] + 5), None))


def open_router(cluster, **settings):
    router, = connect(cluster, 1, router="true", **settings)
    wait_for("its links", lambda: sum(member.connected for member in router.status().members)
             == len(cluster.live))
    wait_for("a session", lambda: router.status().role == Role.ROUTER)
    return router


class Routing(ClientTest):
    def test_followers_answer_and_see_everyones_writes(self):
        cluster = self.found(reads="flair", **ENDLESS_LEASE)
        router = open_router(cluster)
        other, = connect(cluster, 1)
        leader = cluster.leader()
        for writer in 10 * [router, other, *cluster.live]:
            self.assertEqual(writer.must("swap", 1).written, router.must("read", 1).observed)
        router.must("swap", 2)
        cluster.burst([router], 200, reads=100)
        routed = {replica: replica.status().reads_routed for replica in cluster.live}
        self.assertEqual(routed.pop(leader), 0)
        self.assertNotIn(0, routed.values())
        self.assertEqual(router.status().reads_routed, sum(routed.values()))
        self.assertEqual(router.status().reads_routed + leader.status().reads_by_index, 250)
        cluster.verify()

    def test_no_single_death_waits_for_the_lease(self):
        """The lease is an hour long, so any wait for it would fail the test."""
        cluster = self.found(5, reads="flair", **ENDLESS_LEASE | QUICK)
        first = open_router(cluster)
        standby, = connect(cluster, 1, router="true")
        standby.load()
        standby.await_progress()
        self.assertEqual((standby.status().role, standby.status().reads_routed), (Role.CLIENT, 0))
        first.kill()
        await_routing([standby])
        for pick in (cluster.follower, cluster.leader):
            pick().kill()
            standby.must("swap", 0)
            await_routing([standby])
        cluster.verify()

    def test_a_router_in_another_read_mode_is_a_client_and_says_so(self):
        cluster = self.found(1)
        router, = connect(cluster, 1, router="true")
        self.assertEqual(router.must("swap", 1).written, router.must("read", 1).observed)
        self.assertEqual(router.status().role, Role.CLIENT)
        self.assertIn("replica 1 does not have reads = flair", router.log.read_text())

    def test_a_router_with_other_keys_says_so_and_makes_way(self):
        cluster = self.found(reads="flair", **ENDLESS_LEASE)
        for first in ("read", "swap"):
            router = open_router(cluster, key_shift=1)
            written = cluster.leader().must("swap", 1).written
            self.assertEqual(router.must(first, 1).observed, written)
            self.assertEqual(router.must("swap", 1).written, router.must("read", 1).observed)
            self.assertEqual((router.status().role, router.status().reads_routed), (Role.CLIENT, 0))
            self.assertIn("its keys callback gives other keys", router.log.read_text())
        sound = open_router(cluster)
        sound.load()
        await_routing([sound])
        cluster.verify()

    def test_other_protocols_are_refused_with_the_reason(self):
        cluster = self.plan(reads="flair")
        router = Client(cluster, cluster.replicas, router="true", reads=None)
        for protocol, reason in (("mencius", "needs a single leader"),
                                 ("parallel-raft", "past holes"),
                                 ("parallel-raft-se", "past holes")):
            for node in (cluster.replicas[0], router):
                node.launch(protocol=protocol)
                refusal = node.receive()
                node.await_exit(1)
                self.assertEqual(refusal.code, Code.INVALID)
                self.assertIn(reason, refusal.message)


class Faults(ClientTest):
    def test_kills_and_stops_leave_it_linearizable(self):
        chance = random.Random(1)
        cluster = self.found(durable=True, reads="flair", **QUICK, **SLOW_LEASE)
        routers = connect(cluster, 2, router="true")
        clients = routers + connect(cluster, 1)
        plan = {"reads": 80, "window": 16}
        for client in clients:
            client.load(**plan)
        for _ in range(5 if SOAK else 1):
            for pick in (lambda: await_routing(routers), cluster.leader, cluster.follower,
                         lambda: clients[-1]):
                victim = pick()
                victim.pause()
                progress(client for client in clients if client is not victim)
                await_routing([router for router in routers if router is not victim])
                time.sleep(chance.uniform(0, 0.3))
                victim.resume()
                progress(clients)
                victim = pick()
                victim.kill()
                progress(client for client in clients if client is not victim)
                await_routing([router for router in routers if router is not victim])
                victim.start()
                victim.load(**plan)
                victim.await_progress()
        report(f"FLAIR under kills and stops: {cluster.verify().history}")

    def test_a_router_and_a_follower_that_wake_together_show_nothing_stale(self):
        cluster = self.found(reads="flair", **SLOW_LEASE)
        router = open_router(cluster)
        router.load(reads=100, keys=1)
        leader, follower = cluster.leader(), cluster.follower()
        for _ in range(5 if SOAK else 1):
            await_routing([router])
            follower.pause()
            router.pause()
            written = leader.must("swap", 0).written
            router.send("read", 100000, 0)
            router.resume()
            follower.resume()
            self.assertEqual(router.receive().observed, written)
        cluster.verify()

"""Lock libraries, unmodified and set up for Sentinel, while the leader that they use is killed.

Each takes every kind of lock that it offers, and shows that a rival cannot. After the kill it must
still hold them, extend them and release them, and then the rival must get them."""
import os
import subprocess

import redis.sentinel
from tooz import coordination

from harness import Case, until
from resp import PATIENCE

HERE = os.path.dirname(__file__)


def persist(step):
    """Tries again, as an application would, while the client looks for another replica."""
    def attempt():
        try:
            return [step()]
        except (redis.ConnectionError, coordination.ToozConnectionError):
            return None

    return until(attempt, "the client finds a replica")[0]


class Libraries(Case):
    def setUp(self):
        self.leader, others = self.start(failure_timeout="1s").roles()
        self.ports = [self.cluster.port(replica) for replica in (self.leader, *others)]
        self.survivor = others[0]

    def kill_leader(self):
        """With what was taken so far, at the replica that is first on the client's list."""
        self.assertGreater(self.cluster.info(self.leader)["keys"], 0)
        self.assertGreater(self.cluster.info(self.leader)["clients"], 1)
        self.cluster.stop(self.leader)

    def drive(self, *command):
        """The program says "held", waits for a line, and exits with 0 if all holds."""
        program = self.enterContext(subprocess.Popen(
            [*command, *map(str, self.ports)], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            text=True, env={**os.environ, "NODE_PATH": os.path.abspath("build/node/node_modules")}))
        self.addCleanup(program.kill)
        self.assertEqual(program.stdout.readline(), "held\n")
        self.kill_leader()
        self.assertEqual(program.communicate("\n", PATIENCE)[0], "released\n")
        self.assertEqual(program.returncode, 0)

    def test_redis_semaphore_and_redlock_with_ioredis(self):
        self.drive("node", os.path.join(HERE, "node", "failover.js"))

    def test_symfony_lock_with_phpredis(self):
        self.drive("php", os.path.join(HERE, "symfony.php"))

    def test_redis_py(self):
        sentinel = redis.sentinel.Sentinel([("127.0.0.1", port) for port in self.ports])
        client = self.enterContext(sentinel.master_for("mymaster"))
        lock, rival = client.lock("job", timeout=600), client.lock("job", timeout=600)
        self.assertEqual([each.acquire(blocking=False) for each in (lock, rival)], [True, False])
        self.kill_leader()
        self.assertTrue(persist(lock.owned))
        self.assertTrue(lock.extend(600))
        self.assertFalse(rival.acquire(blocking=False))
        lock.release()
        self.assertTrue(rival.acquire(blocking=False))
        self.assertIn(sentinel.discover_master("ringstar"),
                      [("127.0.0.1", port) for port in self.ports[1:]])

    def coordinator(self, member):
        others = "".join(f"&sentinel_fallback=127.0.0.1:{port}" for port in self.ports[1:])
        url = f"redis://127.0.0.1:{self.ports[0]}?sentinel=mymaster&lock_timeout=600{others}"
        coordinator = coordination.get_coordinator(url, member, membership_timeout=600)
        coordinator.start()
        self.addCleanup(lambda: coordinator.is_started and coordinator.stop())
        return coordinator

    def test_tooz_locks_groups_and_elections(self):
        first, second = self.coordinator(b"first"), self.coordinator(b"second")
        lock, rival = first.get_lock(b"job"), second.get_lock(b"job")
        self.assertEqual([each.acquire(blocking=False) for each in (lock, rival)], [True, False])
        first.create_group(b"group").get()
        elected = []
        for coordinator in first, second:
            coordinator.join_group(b"group").get()
            coordinator.watch_elected_as_leader(b"group", lambda e: elected.append(e.member_id))
            coordinator.run_elect_coordinator()
        self.assertEqual(elected, [b"first"])
        self.kill_leader()
        for coordinator in first, second:
            persist(coordinator.heartbeat)
        self.assertTrue(lock.is_still_owner())
        self.assertFalse(rival.acquire(blocking=False))
        self.assertEqual(second.get_members(b"group").get(), {b"first", b"second"})
        self.assertTrue(lock.release())
        self.assertTrue(rival.acquire(blocking=False))
        second.run_elect_coordinator()
        self.assertEqual(elected, [b"first"])
        first.stop()
        second.run_elect_coordinator()
        self.assertEqual(elected, [b"first", b"second"])


class Sentinel(Case):
    ADDRESS = ("SENTINEL", "get-master-addr-by-name", "locks")

    def test_a_replica_names_itself_while_it_can_serve(self):
        cluster = self.start(failure_timeout="700ms", cluster="locks")
        client = self.client()
        self.assertEqual(client(*self.ADDRESS), [b"127.0.0.1", b"%d" % cluster.port(1)])
        self.assertEqual(client("ROLE")[0], b"master")
        self.assertIsNone(client("SENTINEL", "get-master-addr-by-name", "other"))
        self.assertError(client("SENTINEL", "master", "other"), "No such master")
        self.assertEqual(client("SENTINEL", "replicas", "locks"), [])
        cluster.stop(2)
        cluster.stop(3)
        until(lambda: client(*self.ADDRESS) is None, "it sends clients on")
        self.assertIn(b"s_down,master", client("SENTINEL", "master", "locks"))

    def test_the_advertised_address_is_a_setting(self):
        self.start(size=1, cluster="locks", advertise="[::1]:7")
        self.assertEqual(self.client()(*self.ADDRESS), [b"::1", b"7"])

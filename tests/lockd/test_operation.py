"""The `ringstar` command through failovers and changes of members, and the HTTP port."""
import subprocess

from command import Command
from harness import LONG, RINGSTAR, ringstar, until
from resp import PATIENCE, Client


class Operation(Command):
    def test_lock_renews_through_a_failover_and_stops_without_a_majority(self):
        cluster = self.start(failure_timeout="700ms")
        leader, others = cluster.roles()
        holder = self.lock("job", "echo $RINGSTAR_TOKEN; exec sleep 600", "--ttl", "4s",
                           servers=[leader, *others])
        token = int(holder.stdout.readline())
        cluster.stop(leader)
        client = self.client(cluster.leader())
        until(lambda: client.lock_info("job")["ttl_ms"] < 3500, "some of the TTL is gone")
        until(lambda: client.lock_info("job")["ttl_ms"] > 3500, "it is renewed")
        self.assertEqual((client("LOCK.CHECK", "job", token), holder.poll()), (1, None))
        until(lambda: cluster.http(others[0], "/health") == (200, "ok\n"), "it is healthy")
        cluster.stop(others[1])
        self.assertEqual(holder.wait(PATIENCE), 75)
        until(lambda: cluster.http(others[0], "/health")[0] == 503, "the health check fails")

    def test_lock_keeps_its_place_when_its_replica_stalls(self):
        cluster = self.start()
        leader, (home, _) = cluster.roles()
        client = self.client(leader)
        client("LOCK.ACQUIRE", "job", "a", LONG)
        run = self.lock("job", "echo ran", "--ttl", "6s", servers=[home, leader])
        self.await_waiters(client, "job", 1)
        later = self.enqueue(leader, "job", "later")
        cluster.pause(home)
        until(lambda: client.info()["blocked_clients"] == 2, "it asks another replica")
        client("LOCK.RELEASE", "job", "a")
        self.assertEqual((run.communicate(timeout=PATIENCE)[0], run.returncode), ("ran\n", 0))
        self.assertIsInstance(later.read(), int)

    def test_lock_survives_a_failover_late_in_a_long_wait(self):
        cluster = self.start()
        leader, others = cluster.roles()
        client = self.client(others[0])
        client("LOCK.ACQUIRE", "job", "a", LONG)
        run = self.lock("job", "echo ran", "--ttl", "4s", servers=[leader, *others])
        self.await_waiters(client, "job", 1)
        with self.assertRaises(subprocess.TimeoutExpired):
            run.wait(15)  # longer than it bears with a service that cannot be used
        cluster.stop(leader)
        until(lambda: client("LOCK.RELEASE", "job", "a") in (0, 1), "the lock is released")
        self.assertEqual((run.communicate(timeout=PATIENCE)[0], run.returncode), ("ran\n", 0))

    def test_a_command_outwaits_replicas_that_are_slow_to_answer(self):
        cluster = self.start()
        slow, dead = cluster.followers()
        cluster.stop(dead)
        refused = ringstar("status", "--server", cluster.servers([dead]))
        self.assertIn("Connection refused", refused.stderr)
        cluster.pause(slow)
        with subprocess.Popen([RINGSTAR, "status", "--server", cluster.servers([slow, dead])],
                              stdout=subprocess.DEVNULL) as status:
            with self.assertRaises(subprocess.TimeoutExpired):
                status.wait(3)  # longer than one replica's turn
            cluster.resume(slow)
            self.assertEqual(status.wait(PATIENCE), 0)

    def test_members_are_added_promoted_made_leader_and_removed(self):
        cluster = self.start()
        token = self.client()("LOCK.ACQUIRE", "job", "a", LONG)

        def change(*words):
            result = ringstar(*words, "--server", cluster.servers([2]))
            self.assertEqual(result.returncode, 0, result.stderr)

        def await_roles(*roles):
            until(lambda: [m["role"] for m in self.status(2)["members"]] == list(roles), roles)

        change("transfer", 3)
        change("member", "add", 4, cluster.peer_address(4))
        await_roles("follower", "follower", "leader", "learner")
        cluster.ids.append(4)
        cluster.start(4)
        change("member", "promote", 4)
        change("transfer", 4)
        change("member", "remove", 1)
        await_roles("follower", "follower", "leader")
        self.assertEqual(self.client(4)("LOCK.CHECK", "job", token), 1)
        table = ringstar("status", "--server", cluster.servers([4])).stdout
        self.assertRegex(table, rf"\n4 +{cluster.peer_address(4)} +leader +self +no +0 +[\d.]+\n")
        own = self.status(4)["members"][-1]
        self.assertEqual((own["release"], own["via"]), (ringstar("--version").stdout.split()[1], 0))
        refused = ringstar("member", "promote", 9, "--server", cluster.servers([2]))
        self.assertEqual(refused.returncode, 1)
        self.assertIn("refused", refused.stderr)

    def test_metrics_are_well_formed_and_idle_visitors_block_no_one(self):
        cluster = self.start(size=1)
        self.client()("LOCK.ACQUIRE", "job", "a", LONG)
        for _ in range(40):
            self.enterContext(Client(cluster.port(1, "http")))
        status, text = cluster.http(1, "/metrics?x=1")
        self.assertEqual(status, 200)
        self.assertIn("\nringstar_locks 1\n", text)
        for name in ("log_sync_microseconds_total", "disk_bytes", "disk_free_bytes",
                     "repairs_total", "messages_relayed_total", "wire_version"):
            self.assertIn(f"\nringstar_{name} ", text)
        for line in text.splitlines():
            self.assertRegex(line, r'^(# HELP \w+ .+|# TYPE \w+ (gauge|counter)'
                                   r'|ringstar_\w+(\{id="\d+"\})? \d+)$')
        self.assertEqual(cluster.http(1, "/")[0], 404)

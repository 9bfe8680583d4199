"""The subcommands of `ringstar`, and the HTTP port."""
import json
import os
import pty
import re
import signal
import subprocess

from harness import LONG, RINGSTAR, Case, dev_port, reserve_port, ringstar, until
from resp import PATIENCE, Client


def state_of(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rsplit(")", 1)[1].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return "Z"


def is_running(pid):
    return state_of(pid) != "Z"


class Command(Case):
    def spawn(self, *arguments, **options):
        process = self.enterContext(subprocess.Popen(
            [RINGSTAR, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE,
            text=True, **options))
        self.addCleanup(process.kill)
        return process

    def lock(self, name, script, *flags, servers=None):
        return self.spawn("lock", "--server", self.cluster.servers(servers), *flags, name,
                          "--", "sh", "-c", script, stdin=subprocess.PIPE)

    def status(self, replica=1):
        result = ringstar("status", "--json", "--server", self.cluster.servers([replica]))
        return json.loads(result.stdout)


class Usage(Command):
    def test_help_and_version(self):
        self.assertRegex(ringstar("--version").stdout, r"^ringstar \d+\.\d+\.\d+\n$")
        names = re.findall(r"^  (\w+) ", ringstar("--help").stdout, re.MULTILINE)
        self.assertLessEqual({"serve", "dev", "lock", "status", "member", "transfer"}, set(names))
        for name in names:
            result = ringstar(name, "--help")
            self.assertEqual(result.returncode, 0)
            self.assertIn(f"ringstar {name}", result.stdout)

    def test_a_mistake_is_named(self):
        for words, cause in [("frob", "frob"), ("status --colour=red", "--colour"),
                             ("status --server", "no value"), ("status --server a:b", "HOST:PORT"),
                             ("member eject 1", "add, promote"), ("member add 4", "missing"),
                             ("lock job true", "after --"), ("lock --ttl 5 job -- true", "--ttl"),
                             ("serve --id 1 --memory", "--peers"), ("dev --port 0", "--port")]:
            result = ringstar(*words.split())
            self.assertEqual(result.returncode, 2, words)
            self.assertIn(cause, result.stderr)

    def test_an_address_that_cannot_be_used_is_named(self):
        holder = self.enterContext(reserve_port())
        address = "%s:%d" % holder.getsockname()
        self.assertIn(f"{address}: Connection refused",
                      ringstar("status", "--server", address).stderr)
        holder.listen()
        result = ringstar("serve", "--id=1", "--peers=1=a:1", "--memory", "--listen", address)
        self.assertEqual(result.returncode, 1)
        self.assertIn(f"cannot listen on {address}: Address already in use", result.stderr)

    def test_host_names_ipv6_and_a_password(self):
        password = self.scratch("password", b"sesame\n")
        for host in "localhost", "[::1]":
            server = f"{host}:{self.start(size=1, listen=host, password_file=password).port(1)}"
            self.assertIn("NOAUTH", ringstar("status", "--server", server).stderr)
            environment = {"RINGSTAR_SERVER": server, "RINGSTAR_PASSWORD_FILE": password}
            self.assertIn("healthy", ringstar("status", env=environment).stdout)

    def test_dev_runs_three_replicas_until_interrupted(self):
        port = self.enterContext(dev_port())
        dev = self.spawn("dev", "--port", port, "--command-timeout", "30s")
        pids = [int(dev.stdout.readline().split()[-1]) for _ in range(3)]
        self.assertIn("Ready", dev.stdout.readline())
        with Client(port) as first, Client(port + 2) as third:
            self.assertEqual(third("LOCK.CHECK", "a", first("LOCK.ACQUIRE", "a", "b", LONG)), 1)
        dev.send_signal(signal.SIGINT)
        self.assertEqual(dev.wait(PATIENCE), 0)
        self.assertEqual(list(filter(is_running, pids)), [])


class Lock(Command):
    shared = {}

    def test_it_passes_the_token_and_returns_the_status(self):
        holder = self.lock("env", "echo $RINGSTAR_TOKEN $RINGSTAR_LOCK; read line; exit 7")
        token, name = holder.stdout.readline().split()
        client = self.client()
        self.assertEqual(client("LOCK.CHECK", name, token), 1)
        holder.communicate("\n")
        self.assertEqual((holder.returncode, client("LOCK.CHECK", name, token)), (7, 0))
        self.assertEqual(self.lock("env", "kill -9 $$").wait(PATIENCE), 137)
        missing = ringstar("lock", "--server", self.cluster.servers(), "env", "--", "/no/such")
        self.assertEqual(missing.returncode, 127)

    def test_contenders_take_turns(self):
        path = self.scratch("counter", b"0")
        script = f"n=$(cat {path}); sleep 0.02; echo $((n + 1)) >{path}"
        runs = [self.lock("turns", script, servers=[n % 3 + 1]) for n in range(6)]
        self.assertEqual([run.wait(PATIENCE) for run in runs], [0] * 6)
        with open(path) as counter:
            self.assertEqual(counter.read(), "6\n")

    def test_it_gives_up_after_its_wait_or_on_a_signal(self):
        client = self.client()
        client("LOCK.ACQUIRE", "busy", "other", LONG, "SHARED")
        for wait in "0", "50ms":
            run = self.lock("busy", "echo ran", "--wait", wait)
            self.assertEqual((run.communicate()[0], run.returncode), ("", 1))
        self.assertEqual(self.lock("busy", "true", "--shared").wait(PATIENCE), 0)
        run = self.lock("busy", "echo ran")
        self.await_waiters(client, "busy", 1)
        run.terminate()
        self.assertEqual((run.communicate()[0], run.returncode), ("", 143))
        self.await_waiters(client, "busy", 0)

    def test_a_lost_lock_stops_the_command_and_its_children(self):
        holder = self.lock("lost", "trap '' TERM; sleep 600 & echo $!; wait", "--owner", "me",
                           "--ttl", "2s")
        grandchild = int(holder.stdout.readline())
        self.assertEqual(self.client()("LOCK.RELEASE", "lost", "me"), 1)
        self.assertEqual(holder.wait(PATIENCE), 75)
        self.assertIn("lost the lock", holder.stderr.read())
        until(lambda: not is_running(grandchild), "its child is gone")

    def suspend_a_holder(self, name, ttl):
        holder = self.lock(name, "echo $$; read line; echo went on", "--ttl", ttl)
        child = int(holder.stdout.readline())
        holder.send_signal(signal.SIGTSTP)
        until(lambda: [state_of(holder.pid), state_of(child)] == ["T", "T"], "both have stopped")
        return holder

    def test_a_suspended_command_goes_on_only_if_the_lock_is_still_held(self):
        holder = self.suspend_a_holder("brief pause", "600s")
        holder.send_signal(signal.SIGCONT)
        self.assertEqual((holder.communicate("\n")[0], holder.returncode), ("went on\n", 0))
        holder = self.suspend_a_holder("long pause", "3s")
        self.assertTrue(self.client()("LOCK.ACQUIRE", "long pause", "next", LONG, "WAIT", LONG))
        holder.send_signal(signal.SIGCONT)
        self.assertEqual((holder.communicate("\n")[0], holder.returncode), ("", 75))

    def test_the_command_can_read_the_terminal(self):
        main, terminal = pty.openpty()
        self.addCleanup(os.close, main)
        self.addCleanup(os.close, terminal)
        os.write(main, b"typed\n")
        output = subprocess.check_output(
            ["setsid", "--ctty", "--wait", RINGSTAR, "lock", "--server", self.cluster.servers(),
             "tty", "--", "head", "-1"], stdin=terminal, timeout=PATIENCE)
        self.assertEqual(output, b"typed\n")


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
        self.assertRegex(table, rf"\n4 +{cluster.peer_address(4)} +leader +self +no +0\n")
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
        for line in text.splitlines():
            self.assertRegex(line, r'^(# HELP \w+ .+|# TYPE \w+ (gauge|counter)'
                                   r'|ringstar_\w+(\{id="\d+"\})? \d+)$')
        self.assertEqual(cluster.http(1, "/")[0], 404)

"""The usage of `ringstar`, and its subcommands `dev` and `lock`."""
import os
import pty
import re
import signal
import subprocess

from command import Command
from harness import LONG, RINGSTAR, dev_port, in_parallel, reserve_port, ringstar, until
from resp import PATIENCE, Client


def state_of(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rsplit(")", 1)[1].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return "Z"


def is_running(pid):
    return state_of(pid) != "Z"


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

    def test_the_lock_is_held_until_the_whole_group_has_ended(self):
        holder = self.lock("group", "exec 3<&0; read line <&3 & echo $$ $RINGSTAR_TOKEN; exit 7")
        shell, token = holder.stdout.readline().split()
        until(lambda: not os.path.exists(f"/proc/{shell}"), "the command has been reaped")
        client = self.client()
        self.assertIsNone(client("LOCK.ACQUIRE", "group", "next", LONG, "WAIT", 200))
        holder.communicate("\n")
        self.assertEqual((holder.returncode, client("LOCK.CHECK", "group", token)), (7, 0))

    def test_whatever_signal_ends_it_takes_the_group_down(self):
        def end_with(number):
            holder = self.lock(number.name, "(trap '' TERM HUP; echo ready; exec sleep 600) & "
                               "echo $!; wait", "--ttl", "3s")
            grandchild = int(min(holder.stdout.readline() for _ in range(2)))
            holder.send_signal(number)
            with self.cluster.client(1) as client:
                self.assertTrue(client("LOCK.ACQUIRE", number.name, "next", LONG, "WAIT", LONG))
            until(lambda: not is_running(grandchild), f"{number.name} has ended the group")

        in_parallel(end_with, [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL, signal.SIGALRM,
                               signal.SIGUSR1, signal.SIGSTOP])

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

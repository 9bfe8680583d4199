"""Starts clusters of `ringstar serve` for tests, and waits for them."""
import contextlib
import http.client
import os
import resource
import signal
import socket
import subprocess
import tempfile
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

from resp import PATIENCE, Client, Error

RINGSTAR = os.path.abspath(os.environ.get("RINGSTAR", "build/ringstar"))
PLAIN_RINGSTAR = os.path.abspath("build/ringstar")  # for tests of memory and scale
TRANSPORT = os.environ.get("TRANSPORT", "shm")
PEER_HOST = os.environ["RINGSTAR_ADDR"] if TRANSPORT == "verbs" else "127.0.0.1"
SOAK = "SOAK" in os.environ
LONG = 600000  # a TTL or wait that no test outlasts

_, MOST_FILES = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (MOST_FILES, MOST_FILES))


def until(condition, what):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            if value := condition():
                return value
        except OSError:
            pass
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting until {what}")
        time.sleep(0.01)


def answered(cluster, replica, *words):
    """The reply to a command that is safe to repeat until the cluster has answered it."""
    def attempt():
        with cluster.client(replica) as client:
            reply = client(*words)
        doubtful = isinstance(reply, Error) and reply.startswith(("TRYAGAIN", "UNKNOWN"))
        return not doubtful and [reply]

    return until(attempt, f"{words} is answered")[0]


def in_parallel(function, arguments):
    arguments = list(arguments)
    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(function, arguments))


def reserve_port(port=0):
    """A bound socket that keeps others off a port, while a server may still listen on it."""
    holder = socket.socket()
    try:
        holder.bind(("127.0.0.1", port))
    except OSError:
        holder.close()
        raise
    # Only now, or it could have bound a port that another test has reserved.
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return holder


@contextlib.contextmanager
def dev_port():
    """A --port for `ringstar dev`, with the ports of its clients and peers reserved."""
    with contextlib.ExitStack() as holders:
        def reserve():
            first = holders.enter_context(reserve_port()).getsockname()[1]
            if first > 65000:
                return None
            for offset in 1, 2, 100, 101, 102:
                holders.enter_context(reserve_port(first + offset))
            return first

        yield until(reserve, "the ports for three replicas are free")


class Cluster:
    """Replicas 1 to `size`. Settings are flags, with _ for -."""

    def __init__(self, size=3, disk=False, program=RINGSTAR, **settings):
        self.directory = tempfile.TemporaryDirectory(prefix="ringstar-lockd-")
        self.disk = disk
        self.program = program
        self.settings = {"transport": TRANSPORT, "failure_timeout": "3s", "command_timeout": "30s",
                         "script_timeout": "20s", "log_bytes": "8MiB", **settings}
        self.reserved = {}
        self.processes = {}
        self.ids = list(range(1, size + 1))
        try:
            for replica in self.ids:
                self.start(replica)
            self.await_health()
        except BaseException:
            self.close()
            raise

    def port(self, replica, use="clients"):
        if (replica, use) not in self.reserved:
            self.reserved[replica, use] = reserve_port()
        return self.reserved[replica, use].getsockname()[1]

    def peer_address(self, replica):
        return f"{PEER_HOST}:{self.port(replica, 'peers')}"

    def servers(self, ids=None):
        return ",".join(f"127.0.0.1:{self.port(replica)}" for replica in ids or self.ids)

    def path(self, name):
        return os.path.join(self.directory.name, name)

    def log(self, replica):
        with open(self.path(f"{replica}.log"), errors="replace") as log:
            return log.read()

    def start(self, replica, **changes):
        command = [self.program, "serve", "--id", str(replica), "--allow-unauthenticated",
                   "--peers", ",".join(f"{i}={self.peer_address(i)}" for i in self.ids),
                   "--http", f"127.0.0.1:{self.port(replica, 'http')}"]
        command += ["--data", self.path(str(replica))] if self.disk else ["--memory"]
        host = self.settings.get("listen", "127.0.0.1")
        settings = self.settings | changes | {"listen": f"{host}:{self.port(replica)}"}
        for name, value in settings.items():
            command += [f"--{name.replace('_', '-')}={value}"]
        with open(self.path(f"{replica}.log"), "a") as log:
            self.processes[replica] = subprocess.Popen(command, stderr=log)

    def send_signal(self, replica, number):
        self.processes[replica].send_signal(number)

    def pause(self, replica):
        self.send_signal(replica, signal.SIGSTOP)
        os.waitid(os.P_PID, self.processes[replica].pid, os.WSTOPPED)

    def resume(self, replica):
        self.send_signal(replica, signal.SIGCONT)

    def stop(self, replica, number=signal.SIGKILL):
        self.send_signal(replica, number)
        status = self.processes.pop(replica).wait(PATIENCE)
        if status != (-number if number == signal.SIGKILL else 0):
            raise AssertionError(f"replica {replica} ended with {status}:\n{self.log(replica)}")

    def restart(self, replica, number=signal.SIGKILL):
        self.stop(replica, number)
        self.start(replica)
        self.await_health()

    def client(self, replica):
        host = self.settings.get("listen", "127.0.0.1").strip("[]")
        client = Client(self.port(replica), host)
        if "password_file" in self.settings:
            with open(self.settings["password_file"]) as file:
                client("AUTH", file.read().strip())
        return client

    def info(self, replica):
        with self.client(replica) as client:
            return client.info()

    def http(self, replica, path):
        connection = http.client.HTTPConnection("127.0.0.1", self.port(replica, "http"), PATIENCE)
        connection.request("GET", path)
        with connection.getresponse() as response:
            return response.status, response.read().decode()

    def is_healthy(self, replica):
        if self.processes[replica].poll() is not None:
            raise AssertionError(f"replica {replica} ended:\n{self.log(replica)}")
        info = self.info(replica)
        return info["healthy"] and info["role"] in ("leader", "follower")

    def await_health(self):
        until(lambda: all(map(self.is_healthy, self.processes)), "every replica votes")

    def leader(self, among=None):
        among = among or list(self.processes)
        return until(lambda: next((i for i in among if self.info(i)["role"] == "leader"), None),
                     "there is a leader")

    def roles(self):
        """The leader and the others, as of one moment."""
        leader = self.leader()
        return leader, [replica for replica in self.processes if replica != leader]

    def followers(self):
        return self.roles()[1]

    def close(self):
        """Stops every replica. A crash or a sanitizer's finding, leaks included, fails here."""
        for process in self.processes.values():
            process.send_signal(signal.SIGCONT)
            process.terminate()
        try:
            for replica, process in self.processes.items():
                if process.wait(PATIENCE) != 0:
                    raise AssertionError(f"replica {replica} failed:\n{self.log(replica)}")
        finally:
            for process in self.processes.values():
                process.kill()
                process.wait()
            for holder in self.reserved.values():
                holder.close()
            self.directory.cleanup()


class Case(unittest.TestCase):
    """With `shared` set to a cluster's arguments, the tests of a class share that cluster."""

    shared = None

    @classmethod
    def setUpClass(cls):
        if cls.shared is not None:
            cls.cluster = Cluster(**cls.shared)
            cls.addClassCleanup(cls.cluster.close)

    def start(self, **arguments):
        self.cluster = Cluster(**arguments)
        self.addCleanup(self.cluster.close)
        return self.cluster

    def client(self, replica=1):
        return self.enterContext(self.cluster.client(replica))

    def scratch(self, name, content=None):
        path = os.path.join(self.enterContext(tempfile.TemporaryDirectory()), name)
        if content is not None:
            with open(path, "wb") as file:
                file.write(content)
        return path

    def redis_cli(self, replica, *words):
        command = ["redis-cli", "-p", str(self.cluster.port(replica)), *map(str, words)]
        return subprocess.check_output(command, text=True, timeout=PATIENCE).strip()

    def await_waiters(self, client, name, count):
        until(lambda: client.lock_info(name)["waiters"] == count, f"{count} wait for {name}")

    def enqueue(self, replica, name, owner, *options, ttl=LONG):
        """A new client that waits at the end of the lock's queue."""
        client = self.client(replica)
        with self.cluster.client(replica) as observer:
            before = observer.lock_info(name)["waiters"]
            client.send("LOCK.ACQUIRE", name, owner, ttl, "WAIT", LONG, *options)
            self.await_waiters(observer, name, before + 1)
        return client

    def assertError(self, reply, pattern):
        self.assertIsInstance(reply, Error)
        self.assertRegex(reply, pattern)


def ringstar(*arguments, **options):
    return subprocess.run([RINGSTAR, *map(str, arguments)], capture_output=True, text=True,
                          timeout=2 * PATIENCE, **options)

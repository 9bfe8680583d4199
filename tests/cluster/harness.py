"""Starts, steers and checks clusters of test-replica processes.

RINGSTAR_TRANSPORT picks the link, RINGSTAR_BUILD the build, and RINGSTAR_SOAK=1 the full counts.
"""

import itertools
import json
import os
import select
import signal
import socket
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("RINGSTAR_BUILD", "build")
TRANSPORT = os.environ.get("RINGSTAR_TRANSPORT", "shm")
SOAK = os.environ.get("RINGSTAR_SOAK") == "1"
EMULATED = TRANSPORT == "verbs"

PATIENCE_S = 120 if SOAK or EMULATED else 40  # for anything that must happen in the end
KEYS = 8
MIB = 1 << 20
LOG_MIB = 16

T = TypeVar("T")
Answer = SimpleNamespace
_numbers = itertools.count(1)


class Code(IntEnum):
    OK = 0
    UNKNOWN = 1
    INVALID = 2
    BUSY = 4
    UNAVAILABLE = 5


class Role(IntEnum):
    JOINING = 0
    LEARNER = 1
    FOLLOWER = 2
    CANDIDATE = 3
    LEADER = 4
    CLIENT = 6
    ROUTER = 7


def wait_for(what: str, condition: Callable[[], T | None], seconds: float = PATIENCE_S) -> T:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(0.1 if EMULATED else 0.02)
    return result


def seconds_of(operation: Any) -> float:
    return float(operation.returned - operation.invoked) / 1e9


def report(text: str) -> None:
    print(f"    {TRANSPORT}{' (emulated)' if EMULATED else ''}: {text}", flush=True)


class Addresses:
    """Hands out addresses that no other test uses, and holds them until it is closed."""

    def __init__(self) -> None:
        self.held: list[socket.socket] = []

    def new(self) -> str:
        if TRANSPORT == "shm":
            return f"test{os.getpid()}x{next(_numbers)}:1"
        if TRANSPORT == "verbs":
            return f"{os.environ['RINGSTAR_ADDR']}:{7000 + next(_numbers)}"
        # A bound socket that never listens keeps the port across a replica's restarts.
        holder = socket.socket()
        self.held.append(holder)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{holder.getsockname()[1]}"

    def close(self) -> None:
        for holder in self.held:
            holder.close()


class Replica:
    """One replica id, through all the processes that run it."""

    process: subprocess.Popen[bytes]

    def __init__(self, cluster: "Cluster", number: int) -> None:
        self.cluster = cluster
        self.id = number
        self.address = cluster.addresses.new()
        self.data = cluster.directory / f"data{number}"
        self.log = cluster.directory / f"log{number}"
        self.peers = ""
        self.running = False
        self.paused = False

    def launch(self, **overrides: object) -> None:
        serial = next(self.cluster.serials)
        settings = {"id": self.id, "peers": self.peers} | self.cluster.settings
        if self.cluster.durable:
            settings["data_dir"] = self.data
        command = [*self.cluster.prefix, str(self.cluster.program), str(serial),
                   str(self.cluster.directory / f"history{serial}")]
        for name, value in (settings | overrides).items():
            if value is not None:
                command += [name.replace("_", "-"), str(value)]
        with self.log.open("a") as log:
            print(f"{time.monotonic():.6f} --- start, serial {serial}", file=log, flush=True)
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                            stderr=log)
        self.running = True

    def await_open(self) -> None:
        opened = self.receive()
        assert opened.code == Code.OK, f"replica {self.id} did not open: {opened.message}"

    def start(self, **overrides: object) -> None:
        self.launch(**overrides)
        self.await_open()

    def send(self, *words: object) -> None:
        assert self.process.stdin
        os.write(self.process.stdin.fileno(), " ".join(map(str, words)).encode() + b"\n")

    def receive(self) -> Any:
        assert self.process.stdout
        ready = select.select([self.process.stdout], [], [], 2 * PATIENCE_S)[0]
        assert ready, f"replica {self.id} does not answer"
        line = self.process.stdout.readline()
        assert line.endswith(b"\n"), f"replica {self.id} died with status {self.process.wait()}"
        return json.loads(line, object_hook=lambda fields: Answer(**fields))

    def ask(self, *words: object) -> Any:
        self.send(*words)
        return self.receive()

    def status(self) -> Any:
        return self.ask("status")

    def attempt(self, verb: str, *arguments: object, seconds: float = PATIENCE_S) -> Any:
        return self.ask(verb, int(seconds * 1000), *arguments)

    def must(self, verb: str, *arguments: object) -> Any:
        """A request that has to succeed the first time."""
        answer = self.attempt(verb, *arguments)
        assert answer.code == Code.OK, f"{verb} {arguments} at replica {self.id}: {answer}"
        return answer

    def eventually(self, verb: str, *arguments: object) -> Any:
        """A request that a change of leader may cut off, and that is safe to repeat."""
        answers = []

        def succeeds() -> bool:
            answers.append(self.attempt(verb, *arguments, seconds=PATIENCE_S / 4))
            return bool(answers[-1].code == Code.OK)

        try:
            wait_for(f"{verb} {arguments} at replica {self.id}", succeeds)
        except AssertionError as error:
            raise AssertionError(f"{error}; last answers: {answers[-2:]}") from None
        return answers[-1]

    def load(self, *, count: int = 0, window: int = 8, size: int = 64, first_key: int = 0,
             keys: int = KEYS, reads: int = 30, pause_us: int = 5000 if EMULATED else 1000,
             recorded: bool = True, timeout_s: float = 3, small: int = 0) -> None:
        """Starts a load, by default a gentle and endless one. `reads` and `small` are percent."""
        self.ask("stop")
        self.ask("load", count, window, size, first_key, keys, reads, pause_us, int(recorded),
                 int(timeout_s * 1000), small)

    def await_progress(self, operations: int = 20) -> None:
        goal = self.status().ok + operations
        wait_for(f"load to go on at replica {self.id}", lambda: bool(self.status().ok >= goal))

    def await_voter(self) -> None:
        wait_for(f"replica {self.id} to vote", lambda: self.status().role in
                 (Role.FOLLOWER, Role.LEADER))

    def pause(self) -> None:
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        self.paused = True

    def resume(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        self.paused = False

    def await_exit(self, expected: int) -> None:
        status = self.process.wait(PATIENCE_S)
        self.running = self.paused = False
        for pipe in (self.process.stdin, self.process.stdout):
            assert pipe
            pipe.close()
        assert status == expected, f"replica {self.id} ended with status {status}"

    def kill(self) -> None:
        self.process.kill()
        self.await_exit(-signal.SIGKILL)

    def close(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()
        self.await_exit(0)

    def memory(self, field: str = "VmRSS") -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))

    def cpu_seconds(self) -> float:
        total_ns = 0
        for path in Path(f"/proc/{self.process.pid}/task").glob("*/schedstat"):
            with suppress(FileNotFoundError, ProcessLookupError):
                total_ns += int(path.read_text().split()[0])
        return total_ns / 1e9

    def disk_bytes(self) -> int:
        total = 0
        for path in self.data.iterdir():
            with suppress(FileNotFoundError):
                total += path.stat().st_size
        return total


class Cluster:
    """Replicas that share settings and a history. A setting of None takes its default."""

    def __init__(self, size: int, durable: bool, settings: dict[str, object]) -> None:
        self.scratch = tempfile.TemporaryDirectory(prefix="ringstar-cluster-")
        self.directory = Path(self.scratch.name)
        self.addresses = Addresses()
        self.serials = itertools.count(1)
        self.durable = durable
        self.prefix: list[str] = []
        self.program = BUILD / "test-replica"
        self.settings = {"transport": TRANSPORT, "cpu": "any", "secret_file": self.secret("secret"),
                         "log_bytes": LOG_MIB * MIB,
                         "failure_timeout": "2s" if EMULATED else "1s"} | settings
        self.clients: list[Replica] = []
        self.replicas = [Replica(self, number) for number in range(1, size + 1)]
        for replica in self.replicas:
            replica.peers = peer_list(self.replicas)

    def secret(self, name: str) -> Path:
        path = self.directory / name
        path.touch(0o600)
        path.write_text(os.urandom(16).hex())
        return path

    @property
    def live(self) -> list[Replica]:
        return [replica for replica in self.replicas if replica.running and not replica.paused]

    @property
    def callers(self) -> list[Replica]:
        """The live replicas and clients."""
        return [each for each in self.clients if each.running and not each.paused] + self.live

    def others(self, *left_out: Replica) -> list[Replica]:
        return [replica for replica in self.live if replica not in left_out]

    def start(self, replicas: Iterable[Replica]) -> None:
        """Starts them all at once."""
        replicas = list(replicas)
        for replica in replicas:
            replica.launch()
        for replica in replicas:
            replica.await_open()

    def await_service(self) -> None:
        for replica in self.live:
            replica.await_voter()
            replica.eventually("swap", 0)

    def await_links(self) -> None:
        """A cluster serves before its followers have finished greeting each other."""
        wait_for("every link", lambda: all(member.connected or member.id == replica.id
                                           for replica in self.live
                                           for member in replica.status().members))

    def newcomer(self) -> Replica:
        replica = Replica(self, len(self.replicas) + 1)
        replica.peers = peer_list([*self.live, replica])
        self.replicas.append(replica)
        return replica

    def leader(self) -> Replica:
        """Waits for a live replica that a majority of the live ones follow."""
        def agreed() -> Replica | None:
            views = [replica.status().leader for replica in self.live]
            return next((replica for replica, view in zip(self.live, views)
                         if view == replica.id and 2 * views.count(view) > len(views)), None)
        return wait_for("a leader", agreed)

    def follower(self) -> Replica:
        """A replica that does not lead or, under Mencius, any."""
        if self.settings.get("protocol") == "mencius":
            return self.live[-1]
        return self.others(self.leader())[-1]

    def load(self, **plan: Any) -> None:
        for replica in self.live:
            replica.load(**plan)

    def await_progress(self) -> None:
        for replica in self.live:
            replica.await_progress()

    def burst(self, replicas: list[Replica], count: int, **plan: Any) -> None:
        """Runs `count` operations at each of `replicas`, as fast as they go, to their end."""
        plan = {"window": 32, "reads": 0, "pause_us": 0, "timeout_s": PATIENCE_S} | plan
        for replica in replicas:
            replica.load(count=count, **plan)
        for replica in replicas:
            self.drain(replica)

    def outrun_the_log(self, ballast_mib: int = 4) -> None:
        """Grows the state, and then writes more than the log holds."""
        writer = self.live[0]
        for _ in range(ballast_mib):
            writer.eventually("grow")
        goal = writer.status().ok + 4 * (LOG_MIB + 2)

        def written() -> bool:
            self.burst([writer], goal - writer.status().ok, size=MIB // 4, window=4)
            return bool(writer.status().ok >= goal)
        wait_for("the log to wrap", written)

    def drain(self, replica: Replica) -> None:
        """Waits for a load to end, for as long as it keeps moving."""
        status = replica.status()
        while status.loading or status.ok + status.failed < status.begun:
            before = (status.loading, status.ok + status.failed)

            def moved() -> Any:
                now = replica.status()
                return (now.loading, now.ok + now.failed) != before and now
            status = wait_for(f"the load at replica {replica.id} to move", moved, 2 * PATIENCE_S)
            time.sleep(0.02)

    def verify(self) -> Any:
        """Ends the load, and checks that digests agree and that the history is linearizable."""
        for replica in self.callers:
            replica.ask("stop")
        for replica in self.callers:
            self.drain(replica)
        for key in range(KEYS):
            self.live[key % len(self.live)].eventually("swap", key)

        def agreed() -> Any:
            # A command of unknown outcome may still apply between two of these reads.
            summaries = [replica.eventually("summary") for replica in self.live]
            return all(summary == summaries[0] for summary in summaries) and summaries[0]
        summary: Any = wait_for("equal digests", agreed)
        summary.history = self.check_history()
        return summary

    def check_history(self) -> str:
        files = sorted(self.directory.glob("history*"))
        with subprocess.Popen([self.program, "--print", *files], stdout=subprocess.PIPE) as lines:
            check = subprocess.run([BUILD / "ringstar-check", "-"], stdin=lines.stdout, text=True,
                                   capture_output=True, check=False)
        assert check.returncode == 0 and lines.returncode == 0, check.stdout + check.stderr
        return check.stdout.strip()

    def describe(self) -> str:
        parts = [f"settings: {self.settings}, durable: {self.durable}"]
        for replica in self.replicas + self.clients[:5]:
            parts.append(f"---- replica {replica.id} ----")
            if replica in self.callers:
                with suppress(AssertionError, OSError, ValueError):
                    parts.append(str(replica.status()))
            if replica.log.exists():
                parts += replica.log.read_text(errors="replace").splitlines()[-40:]
        return "\n".join(parts)

    def close(self) -> None:
        """Every replica must exit cleanly, which is also when a sanitizer reports."""
        for replica in self.callers:
            replica.close()

    def destroy(self) -> None:
        for replica in self.replicas + self.clients:
            if replica.running:
                with suppress(AssertionError):
                    replica.kill()
        self.addresses.close()
        self.scratch.cleanup()


def peer_list(replicas: Iterable[Replica]) -> str:
    return ",".join(f"{replica.id}={replica.address}" for replica in replicas)


class ClusterTest(unittest.TestCase):
    """A test whose clusters are shown if it fails, and are always taken down."""

    alone = False  # whether no other test may run beside it

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.clusters: list[Cluster] = []
        body = getattr(self, name)

        def guarded() -> None:
            try:
                body()
                for cluster in self.clusters:
                    cluster.close()
            except Exception as error:
                for cluster in self.clusters:
                    error.add_note(cluster.describe())
                raise
        setattr(self, name, guarded)

    def plan(self, size: int = 3, durable: bool = False, **settings: object) -> Cluster:
        """A cluster with no replica started."""
        cluster = Cluster(size, durable, settings)
        self.clusters.append(cluster)
        self.addCleanup(cluster.destroy)
        return cluster

    def found(self, size: int = 3, durable: bool = False, **settings: object) -> Cluster:
        """A cluster that serves at every replica."""
        cluster = self.plan(size, durable, **settings)
        cluster.start(cluster.replicas)
        cluster.await_service()
        return cluster

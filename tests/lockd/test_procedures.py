"""The operations page, and its changes under load with every acknowledged write checked."""
import contextlib
import itertools
import os
import random
import re
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from harness import (LONG, PEER_HOST, RINGSTAR, SOAK, TRANSPORT, Case, Cluster, answered, ringstar,
                     until)
from resp import PATIENCE

PAGE = Path(__file__).resolve().parents[2] / "docs/operations.md"
FAILURE_TIMEOUT_S = 0.5


class Page(Case):
    def test_the_commands_of_the_operations_page_work(self) -> None:
        script = "".join(re.findall(r"```sh\n(.*?)```", PAGE.read_text(), re.S))
        host = "127." + ".".join(str(random.randint(1, 254)) for _ in range(3))
        first = f"HOST={PEER_HOST} TRANSPORT=verbs" if TRANSPORT == "verbs" else \
            f"HOST={host} TRANSPORT=tcp"
        self.assertTrue(script.startswith("HOST=127.0.0.1 TRANSPORT=tcp\n"))
        directory = Path(self.scratch(""))
        with open(directory / "output", "w") as output, subprocess.Popen(
                ["bash", "-exc", first + script[script.index("\n"):]], cwd=directory,
                env=os.environ | {"PATH": f"{Path(RINGSTAR).parent}:{os.environ['PATH']}"},
                stdout=output, stderr=output, start_new_session=True) as shell:
            with contextlib.suppress(subprocess.TimeoutExpired):
                shell.wait(10 * PATIENCE)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        logs = [path.read_text()[-3000:] for path in [directory / "output",
                                                      *sorted(directory.glob("*.log"))]]
        self.assertEqual(shell.returncode, 0, "\n".join(logs))


class Load:
    """A writer at each replica, each of whose writes has a key of its own."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.numbers = itertools.count()
        self.acknowledged: list[tuple[int, float, float]] = []  # with when it began and ended
        self.finished = threading.Event()
        self.writers = [threading.Thread(target=self.write, args=(each,)) for each in cluster.ids]
        for writer in self.writers:
            writer.start()

    def write(self, replica: int) -> None:
        while not self.finished.wait(0.01):
            with contextlib.suppress(OSError), self.cluster.client(replica) as client:
                while not self.finished.wait(0.001):
                    number, began = next(self.numbers), time.monotonic()
                    if client("SET", number, number) == "OK":
                        self.acknowledged.append((number, began, time.monotonic()))

    def advance(self) -> None:
        before = len(self.acknowledged)
        until(lambda: len(self.acknowledged) > before + 20, "writes go on")

    def stop(self) -> None:
        self.finished.set()
        for writer in self.writers:
            writer.join()


class UnderLoad(Case):
    def setUp(self) -> None:
        self.secrets = [self.scratch("secret", os.urandom(16).hex().encode()) for _ in range(2)]
        timeout = f"{FAILURE_TIMEOUT_S}s" if SOAK else "3s"
        self.start(disk=True, secret_file=self.secrets[0], failure_timeout=timeout)
        self.load = Load(self.cluster)
        self.addCleanup(self.load.stop)

    def present(self, cluster: Cluster, replica: int) -> set[int]:
        return {int(key) for key in answered(cluster, replica, "KEYS", "*")}

    def roll(self, **settings: str) -> None:
        self.cluster.settings |= settings
        for replica in self.cluster.ids:
            self.cluster.restart(replica, signal.SIGTERM)
            self.load.advance()

    @contextlib.contextmanager
    def change(self, name: str) -> Iterator[None]:
        """Pauses are judged only in a soak, which has the machine to itself."""
        self.load.advance()
        first = len(self.load.acknowledged) - 1
        yield
        self.load.advance()
        ends = sorted(ended for _, _, ended in self.load.acknowledged[first:])
        pause = max(later - earlier for earlier, later in zip(ends, ends[1:]))
        print(f"{name}: {len(ends)} writes, longest pause {pause * 1000:.0f} ms")
        if SOAK:
            self.assertLess(pause, FAILURE_TIMEOUT_S)

    def test_the_secret_the_read_mode_and_an_address_change(self) -> None:
        cluster = self.cluster
        with self.change("secret"):
            self.roll(other_secret_file=self.secrets[1])
            del cluster.settings["other_secret_file"]
            self.roll(secret_file=self.secrets[1])
        with self.change("read mode"):
            self.roll(reads="quorum-lease")
        with self.change("address"):
            mover = cluster.leader()
            old = cluster.peer_address(mover)
            self.enterContext(cluster.reserved.pop((mover, "peers")))
            cluster.restart(mover, signal.SIGTERM)
            for replica in cluster.ids:
                status = ("status", "--server", cluster.servers([replica]))
                until(lambda: cluster.peer_address(mover) in ringstar(*status).stdout,
                      "the new address shows")
                self.assertNotIn(old, ringstar(*status).stdout)
        self.load.stop()
        for replica in cluster.ids:
            self.assertLessEqual({write[0] for write in self.load.acknowledged},
                                 self.present(cluster, replica))
            self.assertNotIn("authentication failed", cluster.log(replica))

    def test_a_backup_is_restored_onto_new_addresses(self) -> None:
        old, path = self.cluster, self.scratch("backup")
        held = answered(old, 1, "LOCK.ACQUIRE", "held", "a", LONG)
        with self.change("backup"):
            began = time.monotonic()
            result = ringstar("backup", path, "--server", old.servers(old.followers()))
        self.assertEqual(result.returncode, 0, result.stderr)
        used = answered(old, 1, "LOCK.ACQUIRE", "job", "a", LONG)
        self.load.stop()

        new = self.start(size=0, disk=True, secret_file=self.secrets[0])
        new.ids = [4, 5, 6]
        result = ringstar("restore", path, "--data", new.path("5"))
        self.assertEqual(result.returncode, 0, result.stderr)
        for replica in new.ids:
            new.start(replica)
        new.await_health()
        for replica in new.ids:
            present = self.present(new, replica)
            writes = self.load.acknowledged
            missing_since = min(ended for number, _, ended in writes if number not in present)
            self.assertGreater(missing_since, began, "a write from before the backup is missing")
            self.assertLess(max(start for number, start, _ in writes if number in present),
                            missing_since, "the backup is not of one moment")
        self.assertEqual(answered(new, 4, "LOCK.CHECK", "held", held), 1)
        self.assertGreater(answered(new, 6, "LOCK.ACQUIRE", "job", "b", LONG), used)

        old.stop(1)
        old.ids, old.reserved[4, "peers"] = [1, 4], new.reserved[4, "peers"]
        old.start(1)
        self.assertEqual(ringstar("member", "add", 1, old.peer_address(1), "--server",
                                  new.servers()).returncode, 0)
        until(lambda: "replica 1 is refused: its state is from another founding" in new.log(4),
              "the old replica is refused")

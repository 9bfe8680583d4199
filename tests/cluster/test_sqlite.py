"""The SQLite example loses and repeats nothing, and starts as fast however large its state."""

import contextlib
import itertools
import os
import random
import sqlite3
import statistics
import subprocess
import tempfile
import threading
import time
import unittest
from pathlib import Path

from harness import BUILD, PATIENCE_S, TRANSPORT, Addresses, wait_for

SOAK = "RINGSTAR_SOAK" in os.environ


class Replica:
    def __init__(self, directory: Path, *settings: str) -> None:
        self.directory = directory
        self.command = [str(BUILD / "examples/sqlite"), "data-dir", str(directory), *settings]
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(self.command, stdin=subprocess.PIPE,
                                        stdout=subprocess.PIPE, bufsize=0)

    def ask(self, line: str) -> str:
        """The reply, or nothing if the process died first."""
        process = self.process
        assert process.stdin and process.stdout
        try:
            process.stdin.write(f"{line}\n".encode())
            return process.stdout.readline().decode().rstrip("\n")
        except (OSError, ValueError):
            return ""

    def kill(self) -> int:
        with self.process:
            self.process.kill()
        return self.process.returncode

    def rows(self) -> list[int]:
        with contextlib.closing(sqlite3.connect(self.directory / "state.db")) as database:
            return [row[0] for row in database.execute("SELECT number FROM seen ORDER BY rowid")]


class Sqlite(unittest.TestCase):
    def setUp(self) -> None:
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def start(self, name: str, *settings: str) -> Replica:
        replica = Replica(self.root / name, *settings)
        self.addCleanup(replica.kill)
        return replica

    def start_three(self) -> list[Replica]:
        addresses = Addresses()
        self.addCleanup(addresses.close)
        peers = ",".join(f"{number}={addresses.new()}" for number in (1, 2, 3))
        return [self.start(number, "id", number, "peers", peers, "transport", TRANSPORT,
                           "allow-unauthenticated", "yes", "checkpoint-bytes", "128KiB")
                for number in "123"]

    def test_kills_lose_no_command_and_apply_none_twice(self) -> None:
        replicas = self.start_three()
        self.assertEqual(replicas[0].ask("CREATE TABLE seen(number)"), "ok")
        self.assertEqual(replicas[1].ask("COMMIT"), "not authorized")
        self.assertEqual(replicas[2].ask("DELETE FROM ringstar"), "not authorized")
        numbers = itertools.count()
        acknowledged: list[int] = []
        finished = threading.Event()

        def write(replica: Replica) -> None:
            while not finished.is_set():
                number = next(numbers)
                if replica.ask(f"INSERT INTO seen VALUES({number})") == "ok":
                    acknowledged.append(number)
                else:
                    time.sleep(0.005)

        writers = [threading.Thread(target=write, args=(each,)) for each in replicas]
        self.addCleanup(finished.set)
        for writer in writers:
            writer.start()
        rounds = 200 if SOAK else 8
        for _ in range(rounds):
            before = len(acknowledged)
            wait_for("a write", lambda: len(acknowledged) > before)
            time.sleep(random.uniform(0, 0.2))
            victims = random.sample(replicas, random.choice((1, 1, 2, 3)))
            for victim in victims:
                self.assertEqual(victim.kill(), -9, "a replica ended by itself")
            time.sleep(random.choice((0, 0, 0.3)))
            for victim in victims:
                victim.start()
        finished.set()
        for writer in writers:
            writer.join(PATIENCE_S)

        self.assertEqual(replicas[0].ask("INSERT INTO seen VALUES(-1)"), "ok")
        for replica in replicas:
            self.assertEqual(replica.ask("SELECT count(*) FROM seen WHERE number = -1"), "1")
        tables = [replica.rows() for replica in replicas]
        rows, *others = [table[:table.index(-1)] for table in tables]
        self.assertEqual(others, [rows, rows])
        self.assertEqual(len(set(rows)), len(rows), "a command was applied twice")
        self.assertEqual(set(acknowledged) - set(rows), set(), "acknowledged commands are lost")
        print(f"{rounds} rounds of kills, {len(acknowledged)} writes acknowledged")

    def fill(self, mebibytes: int) -> Replica:
        replica = self.start(str(mebibytes), "checkpoint-bytes", "1MiB")
        self.assertEqual(replica.ask("CREATE TABLE blobs(data)"), "ok")
        for number in range(1024):
            size = 1 << 20 if number < mebibytes else 0
            self.assertEqual(replica.ask(f"INSERT INTO blobs VALUES(zeroblob({size}))"), "ok")
        sizes = {file.name: file.stat().st_size for file in replica.directory.iterdir()}
        self.assertGreater(sizes.pop("state.db"), (mebibytes - 8) << 20)
        self.assertLess(sum(sizes.values()), 32 << 20, "the directory holds a second copy")
        return replica

    def restart(self, replica: Replica) -> tuple[float, float, float]:
        """From a start after a kill to the first answer: ms, ms of CPU time, and MiB read."""
        replica.kill()
        began = time.monotonic()
        replica.start()
        self.assertEqual(replica.ask("SELECT max(rowid) FROM blobs"), "1024")
        took = time.monotonic() - began
        process = Path(f"/proc/{replica.process.pid}")
        cpu_ns = sum(int(path.read_text().split()[0]) for path in process.glob("task/*/schedstat"))
        return took * 1000, cpu_ns / 1e6, int((process / "io").read_text().split()[1]) / 2**20

    def test_a_large_state_restarts_like_a_small_one(self) -> None:
        replicas = [self.fill(10), self.fill(1024)]
        turns = [[self.restart(replica) for replica in replicas] for _ in range(15)]
        small, large = [[statistics.median(column) for column in zip(*runs)]
                        for runs in zip(*turns)]
        for name, figures in ("10 MiB", small), ("1 GiB", large):
            print("{}: {:.1f} ms, {:.1f} ms of CPU time, {:.2f} MiB read".format(name, *figures))
        for on_small, on_large in zip(small, large):
            self.assertLess(on_large, 2 * on_small)

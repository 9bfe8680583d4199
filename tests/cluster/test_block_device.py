"""fio writes and verifies the example's block device while its replicas come and go."""

import filecmp
import itertools
import socket
import subprocess
import tempfile
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import BUILD, EMULATED, PATIENCE_S, SOAK, TRANSPORT, Addresses, report, wait_for

IDS = (1, 2, 3)
SIZE = "2M" if EMULATED else "8M"
# Whom to kill, and for how many passes. The follower misses more than the log holds.
ABSENCES = [(2, 1)] if EMULATED else [(2, 1), (3, 3)]


class BlockDevice(unittest.TestCase):
    def setUp(self):
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))
        addresses = Addresses()
        self.addCleanup(addresses.close)
        self.peers = ",".join(f"{number}={addresses.new()}" for number in IDS)
        (self.directory / "secret").touch(0o600)
        (self.directory / "secret").write_text("a secret for this test alone")
        self.servers = {}
        self.passes = 0

    def command(self, number, *more):
        return ["nbdkit", "--exit-with-parent", "--threads", "32", "--unix", f"socket{number}",
                BUILD / "examples/block_device.so", f"size={SIZE}", f"data-dir=data{number}",
                f"id={number}", f"peers={self.peers}", f"transport={TRANSPORT}",
                "secret-file=secret", "preferred-leader=2", "log-bytes=1MiB",
                "checkpoint-bytes=8MiB", f"failure-timeout={4 if EMULATED else 1}s", *more]

    def start(self, number):
        path = self.directory / f"socket{number}"
        path.unlink(missing_ok=True)
        with (self.directory / "log").open("a") as log:
            server = subprocess.Popen(self.command(number), cwd=self.directory, stderr=log)
        self.servers[number] = server
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)

        def greets():
            self.assertIsNone(server.poll(), (self.directory / "log").read_text())
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(str(path)) == 0 and probe.recv(8) == b"NBDMAGIC"
        wait_for(f"replica {number} to listen", greets)

    def kill(self, number):
        self.servers[number].kill()
        self.servers[number].wait()

    def fio(self, number, serial, *more):
        """Each block holds its offset and the pass's serial, so a stale one fails too."""
        return subprocess.run(
            ["fio", "--name=device", "--ioengine=nbd", f"--uri=nbd+unix:///?socket=socket{number}",
             "--rw=randwrite", f"--size={SIZE}", "--iodepth=32", f"--randseed={serial}",
             "--bssplit=4k/70:32k/20:256k/7:1m/3", "--verify=pattern", "--verify_state_save=0",
             f"--verify_pattern=0x{0x10000000 + serial:x}%o", "--verify_fatal=1", *more],
            cwd=self.directory, capture_output=True, text=True, timeout=3 * PATIENCE_S, check=False)

    def assert_passes(self, result):
        log = (self.directory / "log").read_text()[-3000:]
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr + log)
        self.assertIn("READ:", result.stdout)

    def write_until(self, done):
        for serial in itertools.takewhile(lambda _: not done.is_set(), itertools.count(1)):
            self.assert_passes(self.fio(1, serial))
            self.passes = serial

    def blocks(self, number):
        return self.directory / f"data{number}/blocks"

    def assert_all_hold_the_last_pass(self):
        with ThreadPoolExecutor() as pool:
            for result in pool.map(lambda n: self.fio(n, self.passes, "--verify_only"), IDS):
                self.assert_passes(result)
        for number in IDS[1:]:
            self.assertTrue(filecmp.cmp(self.blocks(1), self.blocks(number), shallow=False))

    def test_fio_verifies_while_replicas_are_killed_and_return(self):
        for number in IDS:
            self.start(number)
        done = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(self.write_until, done)

            def await_change(what, probe):
                before = probe()
                wait_for(what, lambda: writer.done() or probe() != before, 3 * PATIENCE_S)

            try:
                for victim, absence in ABSENCES * (5 if SOAK else 1):
                    await_change("a pass", lambda: self.passes)
                    await_change("a write", lambda: self.blocks(victim).stat().st_mtime_ns)
                    self.kill(victim)
                    for _ in range(absence):
                        await_change("a pass without it", lambda: self.passes)
                    self.start(victim)
                    await_change("its return", lambda: self.blocks(victim).stat().st_mtime_ns)
            finally:
                done.set()
            writer.result()
        self.assert_all_hold_the_last_pass()
        self.assertNotEqual(self.fio(3, self.passes + 1, "--verify_only").returncode, 0)

        for number in IDS:
            self.kill(number)
        for number in IDS:
            self.start(number)
        self.assert_all_hold_the_last_pass()
        for server in self.servers.values():
            server.terminate()
            self.assertEqual(server.wait(PATIENCE_S), 0)
        report(f"fio wrote and verified {SIZE} {self.passes} times at queue depth 32")

    def test_bad_settings_and_a_directory_in_use_are_named(self):
        self.start(1)
        for more, cause in [("size=0", "size="), ("transport=pigeon", "pigeon"),
                            ("apply-threads=65", "apply-threads is 65"),
                            ("data-dir=data1", "another process has it")]:
            result = subprocess.run(self.command(2, more), cwd=self.directory, text=True,
                                    capture_output=True, timeout=PATIENCE_S, check=False)
            self.assertEqual(result.returncode, 1)
            self.assertIn(cause, result.stderr)

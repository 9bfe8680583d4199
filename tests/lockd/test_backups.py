"""What `ringstar backup`, `restore` and `verify` refuse, and tokens after a state goes back."""
import os
import resource
import shutil
import signal
from pathlib import Path

from harness import LONG, Case, answered, ringstar, until


class Files(Case):
    shared = {"size": 1, "disk": True}

    def back_up(self, path: Path, **options: object) -> str:
        result = ringstar("backup", path, "--server", self.cluster.servers(), **options)
        return "" if result.returncode == 0 else result.stderr

    def setUp(self) -> None:
        self.directory = Path(self.scratch(""))
        self.assertEqual(self.client()("SET", "large", b"x" * 900000), "OK")
        self.good = self.directory / "good"
        until(lambda: self.back_up(self.good) == "", "a backup is taken")

    def test_a_cut_off_or_damaged_backup_is_refused_and_leaves_nothing(self) -> None:
        good, bad = self.good.read_bytes(), self.directory / "bad"
        flipped = good[:500000] + bytes([good[500000] ^ 1]) + good[500001:]
        for content, cause in [(b"", "cut off"), (good[:-1], "cut off"), (good[:-24], "cut off"),
                               (flipped, "damaged"), (b"SQLite format 3", "not a Ringstar backup")]:
            bad.write_bytes(content)
            for command in ("verify", bad), ("restore", bad, "--data", self.directory / "new"):
                result = ringstar(*command)
                self.assertEqual(result.returncode, 1)
                self.assertIn(cause, result.stderr)
            self.assertEqual(sorted(os.listdir(self.directory)), ["bad", "good"])

    def test_a_backup_or_restore_that_cannot_be_written_leaves_what_was_there(self) -> None:
        def limit() -> None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100000, 100000))

        before = self.good.read_bytes()
        self.assertIn("File too large", self.back_up(self.good, preexec_fn=limit))
        self.assertIn("not a regular file", self.back_up(self.directory))
        self.assertIn("File too large", ringstar("restore", self.good, "--data",
                                                 self.directory / "new", preexec_fn=limit).stderr)
        self.assertEqual((os.listdir(self.directory), self.good.read_bytes()), (["good"], before))

    def test_a_directory_that_is_used_is_neither_checked_nor_replaced(self) -> None:
        for command in ("verify",), ("restore", self.good, "--data"):
            self.assertIn("is in use", ringstar(*command, self.cluster.path("1")).stderr)
        self.assertIn("not empty", ringstar("restore", self.good, "--data", self.directory).stderr)

    def test_one_backup_is_fetched_at_a_time_and_ends_with_its_client(self) -> None:
        first, second = self.client(), self.client()
        self.assertEqual(first("RINGSTAR.BACKUP", "BEGIN"), "OK")
        self.assertError(second("RINGSTAR.BACKUP", "BEGIN"), "^TRYAGAIN ")
        self.assertError(second("RINGSTAR.BACKUP", "FETCH"), "has no backup")
        self.assertEqual(second("SET", "meanwhile", 1), "OK")
        first.close()
        until(lambda: second("RINGSTAR.BACKUP", "BEGIN") == "OK", "the first is dropped")

    def test_progress_shows_on_a_large_state(self) -> None:
        client = self.client()
        for number in range(70):
            self.assertEqual(client("SET", f"part{number}", b"x" * 1000000), "OK")
        self.addCleanup(client, "FLUSHALL")
        self.assertRegex(ringstar("backup", self.good, "--server", self.cluster.servers()).stderr,
                         r"Fetched \d+ MiB")
        self.assertRegex(ringstar("restore", self.good, "--data", self.directory / "new").stderr,
                         r"Copied \d+ of 68 MiB")
        result = ringstar("verify", self.directory / "new")
        self.assertRegex(result.stderr, r"Checked \d+ of 68 MiB")
        self.assertIn("is intact", result.stdout)


class Tokens(Case):
    def grant(self) -> int:
        token = answered(self.cluster, 1, "LOCK.ACQUIRE", "job", "a", LONG)
        answered(self.cluster, 1, "LOCK.RELEASE", "job", "a")
        return token

    def test_tokens_rise_after_a_salvage(self) -> None:
        cluster = self.start(size=1, disk=True)
        self.grant()
        self.assertEqual(self.client()("SET", "marker", "the damage goes here"), "OK")
        used = [self.grant() for _ in range(5)]
        cluster.stop(1, signal.SIGTERM)
        log = next(Path(cluster.path("1")).glob("log-*"))
        log.write_bytes(log.read_bytes().replace(b"the damage", b"THE DAMAGE"))
        result = ringstar("verify", cluster.path("1"))
        self.assertEqual(result.returncode, 1)
        self.assertIn(f"{log.name} is damaged", result.stderr)
        cluster.start(1, salvage=True)
        self.assertIsNone(answered(cluster, 1, "GET", "marker"))
        self.assertGreater(self.grant(), max(used))

    def test_tokens_rise_after_all_are_put_back_from_cold_copies(self) -> None:
        cluster = self.start(disk=True, failure_timeout="700ms")
        self.grant()
        for replica in cluster.ids:
            cluster.stop(replica)
        for replica in cluster.ids:
            shutil.copytree(cluster.path(str(replica)), cluster.path(f"copy{replica}"))
            cluster.start(replica)
        used = [self.grant() for _ in range(5)]
        for replica in cluster.ids:
            cluster.stop(replica)
        for replica in cluster.ids:
            shutil.rmtree(cluster.path(str(replica)))
            shutil.move(cluster.path(f"copy{replica}"), cluster.path(str(replica)))
            cluster.start(replica)
        self.assertGreater(self.grant(), max(used))

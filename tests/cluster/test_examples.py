"""The examples, and the program in the embedding guide, do what they say."""

import re
import subprocess
import tempfile
import unittest

from harness import BUILD, PATIENCE_S, ROOT, TRANSPORT, Addresses, wait_for


def run(name, *arguments, text=""):
    return subprocess.run([BUILD / "examples" / name, *arguments], input=text, text=True,
                          capture_output=True, timeout=PATIENCE_S, check=False)


def ask(process, line):
    print(line, file=process.stdin, flush=True)
    return process.stdout.readline().rstrip("\n")


class Examples(unittest.TestCase):
    def assert_prints(self, result, expected):
        self.assertEqual((result.returncode, result.stdout), (0, expected), result.stderr)

    def link_settings(self):
        addresses = Addresses()
        self.addCleanup(addresses.close)
        secret = self.enterContext(tempfile.NamedTemporaryFile(buffering=0))
        secret.write(b"a secret for this test alone")
        peers = ",".join(f"{number}={addresses.new()}" for number in (1, 2, 3))
        return ["transport", TRANSPORT, "peers", peers, "secret-file", secret.name]

    def test_the_counter_counts(self):
        for arguments in ([], self.link_settings()):
            self.assert_prints(run("counter", *arguments),
                               "replica 1 adds 1, replica 2 reads 1\n"
                               "replica 2 adds 2, replica 3 reads 3\n"
                               "replica 3 adds 3, replica 1 reads 6\n")

    def test_a_bad_setting_is_named(self):
        for name in ("counter", "kv"):
            result = run(name, "transport", "pigeon")
            self.assertEqual(result.returncode, 1)
            self.assertIn("pigeon", result.stderr)

    def test_the_guides_program_prints_what_the_guide_shows(self):
        guide = (ROOT / "docs/embedding.md").read_text()
        self.assert_prints(run("ledger"), re.search(r"```text\n(.*?)```", guide, re.S)[1])

    def test_a_store_of_one_answers_good_and_bad_lines(self):
        script = {"put a 1": "ok", "put ab two words": "ok", "put a 3": "ok", "get a": "a 3",
                  "del a": "ok", "get a ": "not found",
                  "put a " + "x" * 9000: "refused: a line holds at most 4094 bytes",
                  "get": "refused: try put KEY VALUE, get KEY, del KEY or stats",
                  "get ab": "ab two words"}
        self.assert_prints(run("kv", text="\n".join(script)), "\n".join(script.values()) + "\n")

    def start_stores(self, settings, directory):
        stores = []
        for number in "123":
            command = [BUILD / "examples/kv", *settings, "id", number, "lease", "2s",
                       "data-dir", f"{directory}/{number}", "checkpoint-bytes", "1MiB"]
            stores.append(self.enterContext(subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)))
            self.addCleanup(stores[-1].kill)
        return stores

    def test_the_client_finds_the_stores_and_outlives_one(self):
        settings = self.link_settings()
        stores = self.start_stores(settings, self.enterContext(tempfile.TemporaryDirectory()))
        self.assertEqual(ask(stores[0], "put colour teal"), "ok")
        self.assert_prints(run("kv_client", "get colour", *settings), "colour teal\n")
        self.assert_prints(run("kv_client", "put a " + "x" * 9000, *settings), "bad command\n")
        stores[0].kill()
        self.assert_prints(run("kv_client", "put colour plum", *settings), "ok\n")
        self.assertEqual(ask(stores[1], "get colour"), "colour plum")
        self.assertIn("peers is not set", run("kv_client", "get colour").stderr)

    def test_three_stores_read_by_lease_and_restart_from_a_snapshot(self):
        settings = self.link_settings()
        directory = self.enterContext(tempfile.TemporaryDirectory())
        writer, reader, third = self.start_stores(settings, directory)
        self.assertEqual(ask(writer, "put colour teal"), "ok")

        def reads_by_lease():
            self.assertEqual(ask(reader, "get colour"), "colour teal")
            return "lease reads 0" not in ask(reader, "stats")
        wait_for("a lease read", reads_by_lease)
        for number in range(300):
            self.assertEqual(ask(writer, f"put key{number} {'v' * 4000}"), "ok")
        wait_for("a checkpoint", lambda: "checkpoints 0" not in ask(reader, "stats"))
        for store in (writer, reader, third):
            store.stdin.close()
            self.assertEqual(store.wait(PATIENCE_S), 0)

        _, reader, _ = self.start_stores(settings, directory)
        self.assertEqual(ask(reader, "get colour"), "colour teal")
        for number in (0, 299):
            self.assertEqual(ask(reader, f"get key{number}"), f"key{number} {'v' * 4000}")

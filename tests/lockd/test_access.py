"""The administrator's password, and TLS on the client port."""
import shutil
import signal
import socket
import ssl
import subprocess
from pathlib import Path

from harness import LONG, TRANSPORT, Case, ringstar, until
from resp import PATIENCE, Client, encode

GUARDED = [("RINGSTAR.ADD", 2, "127.0.0.1:1"), ("RINGSTAR.PROMOTE", 1), ("RINGSTAR.REMOVE", 1),
           ("RINGSTAR.TRANSFER", 1), ("RINGSTAR.RECOVER", "ACCEPT-DATA-LOSS"),
           ("RINGSTAR.BACKUP", "BEGIN"), ("FLUSHALL",), ("FLUSHDB",), ("SCRIPT", "FLUSH")]


class Administrator(Case):
    def setUp(self) -> None:
        self.admin = self.scratch("admin", b"the admin's\n")
        self.password = self.scratch("password", b"everyone's\n")

    def test_each_guarded_command_needs_the_password_and_is_logged(self) -> None:
        cluster = self.start(size=1, password_file=self.password, admin_password_file=self.admin)
        client = self.client()
        self.assertEqual(client("CLIENT", "SETNAME", "cron"), "OK")
        self.assertEqual(client("SET", "kept", 1), "OK")
        for command in GUARDED:
            self.assertError(client(*command), "^NOPERM ")
        self.assertError(client.pipeline([("MULTI",), ("FLUSHALL",), ("EXEC",)])[2], "^EXECABORT")
        self.assertError(client.pipeline([("MULTI",), GUARDED[-1], ("EXEC",)])[2][0], "^NOPERM ")
        self.assertError(client("EVAL", "return redis.call('flushall')", 0), "not allowed")
        self.assertEqual((client("GET", "kept"), client.info()["members"]), (b"1", 1))
        who = rf"client \d+ at 127.0.0.1 port {client.socket.getsockname()[1]} \(cron\)"
        self.assertRegex(cluster.log(1), f"{who} lacks the admin password for RINGSTAR.ADD 2")

        self.assertEqual(client("AUTH", "the admin's"), "OK")
        for command in GUARDED:
            self.assertNotIn("NOPERM", client(*command))
            self.assertRegex(cluster.log(1), f"{who} asks for {command[0]}")
        self.assertIsNone(client("GET", "kept"))
        self.assertEqual(client("AUTH", "everyone's"), "OK")
        self.assertError(client("FLUSHALL"), "^NOPERM ")
        self.assertNotIn("admin's", cluster.log(1))

    def test_it_guards_a_service_that_has_no_other_password(self) -> None:
        cluster = self.start(size=1, admin_password_file=self.admin)
        client = self.client()
        self.assertError(client("AUTH", "a guess"), "^WRONGPASS ")
        self.assertEqual(client("AUTH", "default", ""), "OK")
        self.assertError(client("FLUSHALL"), "^NOPERM ")
        backup = ("backup", self.scratch("backup"), "--server", cluster.servers())
        self.assertIn("NOPERM", ringstar(*backup).stderr)
        self.assertEqual(list(Path(backup[1]).parent.iterdir()), [])
        self.assertEqual(ringstar(*backup, "--admin-password-file", self.admin).returncode, 0)

    def test_a_client_of_the_library_cannot_come_in_by_the_peer_port(self) -> None:
        cluster = self.start(size=1, password_file=self.password)
        caller = self.enterContext(subprocess.Popen(
            ["build/examples/kv_client", "put a 1", "transport", TRANSPORT,
             "peers", f"1={cluster.peer_address(1)}"]))
        self.addCleanup(caller.kill)
        until(lambda: "the replica takes no clients" in cluster.log(1), "it is refused")
        for flag in "--max-client-links", "--max_client_links":
            self.assertIn("takes no clients of the library", ringstar("serve", flag, 1).stderr)


def certify(directory: Path, name: str) -> tuple[Path, Path]:
    cert, key = directory / f"{name}.pem", directory / f"{name}.key"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-noenc", "-subj", f"/CN={name}", "-addext",
                    "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert],
                   check=True, capture_output=True)
    return cert, key


class Tls(Case):
    def setUp(self) -> None:
        self.directory = Path(self.scratch(""))
        self.cert, self.key = certify(self.directory, "first")
        cluster = self.start(size=0, tls_cert_file=self.cert, tls_key_file=self.key)
        cluster.ids = [1]
        cluster.start(1)
        until(lambda: self.secure()("EXISTS", "") == 0, "the replica serves")

    def secure(self) -> Client:
        client = self.client()
        context = ssl.create_default_context(cafile=self.cert)
        client.input.close()
        client.socket = context.wrap_socket(client.socket, server_hostname="127.0.0.1")
        client.input = client.socket.makefile("rb")
        return client

    def status(self, *flags: object) -> str:
        return ringstar("status", "--server", self.cluster.servers(), *flags).stderr

    def test_clients_speak_it(self) -> None:
        self.assertEqual(self.redis_cli(1, "--tls", "--cacert", self.cert, "PING"), "PONG")
        client, value = self.secure(), bytes(range(256)) * 3500
        self.assertEqual(client("SET", "large", value), "OK")
        self.assertEqual(client.pipeline([("GET", "large")] * 12), [value] * 12)
        client.socket.sendall(encode("GET", "large") * 8 + encode("QUIT"))
        self.assertEqual([client.read() for _ in range(9)], [value] * 8 + ["OK"])
        result = ringstar("lock", "--server", self.cluster.servers(), "--tls-ca-file", self.cert,
                          "job", "--", "echo", "held")
        self.assertEqual(result.stdout, "held\n", result.stderr)

    def test_a_waiter_that_hangs_up_leaves_the_queue(self) -> None:
        holder, waiter = self.secure(), self.secure()
        holder("LOCK.ACQUIRE", "job", "a", LONG)
        waiter.send("LOCK.ACQUIRE", "job", "b", LONG, "WAIT", LONG)
        self.await_waiters(holder, "job", 1)
        waiter.close()
        self.await_waiters(holder, "job", 0)

    def test_a_mismatch_is_refused_and_named(self) -> None:
        self.assertIn("this port speaks TLS", self.status())
        self.assertIn("TLS: self-signed certificate", self.status("--tls"))
        by_name = ringstar("status", "--tls-ca-file", self.cert, "--server",
                           f"localhost:{self.cluster.port(1)}")
        self.assertIn("hostname mismatch", by_name.stderr)
        with socket.create_connection(("127.0.0.1", self.cluster.port(1)), PATIENCE) as raw:
            raw.sendall(b"\x16\x03\x01\x00\x08" + b"\xff" * 8)
            while raw.recv(4096):
                pass
        self.assertEqual(self.status("--tls-ca-file", self.cert), "")
        self.start(size=1)
        self.assertIn("it does not speak TLS", self.status("--tls"))

    def test_sighup_reloads_a_good_certificate_only(self) -> None:
        client = self.secure()
        cert, key = certify(self.directory, "second")
        shutil.copy(key, self.key)
        self.cluster.send_signal(1, signal.SIGHUP)
        until(lambda: "the certificate in use stays" in self.cluster.log(1), "it is refused")
        self.assertEqual(self.secure()("PING"), "PONG")
        shutil.copy(cert, self.cert)
        self.cluster.send_signal(1, signal.SIGHUP)
        until(lambda: "reloaded the certificate" in self.cluster.log(1), "it is reloaded")
        self.assertEqual((client("PING"), self.secure()("PING")), ("PONG", "PONG"))

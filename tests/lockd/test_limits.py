"""Clients that misbehave meet a limit, and the others go on."""
import re
import socket

from harness import LONG, Case, until
from resp import Client, encode


class Limits(Case):
    shared = {"size": 1}

    def setUp(self):
        self.bystander = self.client()

    def tearDown(self):
        self.assertEqual(self.bystander("SET", "bystander", 1), "OK")

    def test_a_malformed_request_is_refused_before_its_body_arrives(self):
        for request, cause in [(b"*2\r\n$3\r\nGET\r\n$1048577\r\n", "1048576 bytes"),
                               (b"*8193\r\n", "8192 arguments"),
                               (b"*1\r\n" * 10000, "flat array"),
                               (b"*1\r\n$-1\r\n", "bulk length"),
                               (b"*" + b"9" * 40, "multibulk length"),
                               (b"*1\r\n$1\r\nab\r\n", "longer than"),
                               (b"x" * 70000, "65536 bytes"),
                               (b'GET "a\r\n', "unbalanced quotes")]:
            with self.subTest(cause), self.cluster.client(1) as client:
                client.socket.sendall(encode("SET", "before", 1) + request)
                self.assertEqual(client.read(), "OK")
                self.assertError(client.read(), f"^ERR Protocol error: .*{cause}")
                self.assertRaises(ConnectionError, client.read)

    def test_the_largest_value_fits_and_a_reply_too_large_is_an_error(self):
        client, value = self.client(), b"v" * 1048000
        self.assertEqual(client("SET", "big", value), "OK")
        self.assertEqual(client("GET", "big"), value)
        self.assertError(client("MGET", "big", "big", "big"), "^ERR .*over 2 MiB")
        replies = client.pipeline([("MULTI",), *[("SET", "other", value)] * 2, ("EXEC",)])
        self.assertError(replies[2], "^ERR a transaction may have")
        self.assertError(replies[3], "^EXECABORT ")

    def test_the_longest_keys_expire_together_and_a_longer_one_is_refused(self):
        client, before = self.client(), self.bystander.info()["strings"]
        for words in [("SET", "k" * 4097, 1), ("MGET", "k", "k" * 4097),
                      ("EVAL", "return redis.call('incr', ARGV[1])", 0, "k" * 4097)]:
            self.assertError(client(*words), "^ERR .*4096 bytes")
        sets = [("SET", f"{n:04096}", 1, "PX", 50) for n in range(40)]
        self.assertEqual(client.pipeline(sets), ["OK"] * 40)
        until(lambda: client.info()["strings"] == before, "all have expired")

    def test_a_client_that_never_reads_is_dropped(self):
        self.bystander("SET", "wide", b"w" * 100000)
        before = self.bystander.info()["connections_dropped"]
        self.client().socket.sendall(encode("GET", "wide") * 1000)
        until(lambda: self.bystander.info()["connections_dropped"] > before, "it is dropped")
        self.assertIn("16 MiB of replies unread", self.cluster.log(1))

    def test_unfinished_requests_together_are_bounded(self):
        for _ in range(300):
            try:
                self.client().socket.sendall(b"*2\r\n$4\r\nECHO\r\n$1040000\r\n" + b"x" * 1000000)
            except ConnectionError:
                pass
        until(lambda: "exceed 256 MiB" in self.cluster.log(1), "the largest is dropped")

    def test_the_1025th_waiter_is_refused(self):
        self.bystander("LOCK.ACQUIRE", "crowd", "holder", LONG)
        for n in range(1024):
            self.client().send("LOCK.ACQUIRE", "crowd", n, LONG, "WAIT", LONG)
        self.await_waiters(self.bystander, "crowd", 1024)
        self.assertError(self.bystander("LOCK.ACQUIRE", "crowd", "more", LONG, "WAIT", LONG),
                         "^TRYAGAIN refused: .*1024 waiters")

    def test_the_1025th_shared_holder_must_wait(self):
        replies = self.bystander.pipeline(
            [("LOCK.ACQUIRE", "readers", n, LONG, "SHARED") for n in range(1025)])
        self.assertEqual([n for n, reply in enumerate(replies) if reply is None], [1024])

    def test_names_are_binary_safe_and_forge_nothing(self):
        client, name = self.client(), b"\0\xff\r\n+OK\r\nforged 1\n"
        token = client("LOCK.ACQUIRE", name, name, LONG)
        self.assertEqual(client.lock_info(name)["holders"], [name])
        self.assertEqual(client("LOCK.CHECK", name[:1], token), 0)
        text = name[2:]
        for words in [(text, text), ("CLIENT", text), ("CLIENT", "SETNAME", text),
                      ("HELLO", 2, text), ("EXPIRE", "k", 1, text), ("RINGSTAR.ADD", 2, text),
                      ("EVAL", "return redis.error_reply(ARGV[1])", 0, text),
                      ("EVAL", "error(ARGV[1])", 0, text),
                      ("EVAL", "redis.log(redis.LOG_WARNING, ARGV[1]) error('x')", 0, text)]:
            self.assertError(client(*words), ".")
            self.assertEqual(client("PING"), "PONG")
        self.assertNotIn("forged", self.cluster.http(1, "/metrics")[1])
        self.assertNotIn("forged", self.cluster.log(1))

    def test_inline_commands_and_a_half_closed_client_are_answered(self):
        client = self.client()
        client.socket.sendall(b"\r\nset 'a b' \"x\\x41\\n\"\nGET \"a b\"\r\nnope\r\nPING\r\n")
        client.socket.shutdown(socket.SHUT_WR)
        self.assertRegex(client.input.read(),
                         re.escape(b"+OK\r\n$3\r\nxA\n\r\n-ERR unknown") + rb".*\r\n\+PONG\r\n$")

    def test_a_web_page_cannot_send_commands(self):
        client = self.client()
        client.socket.sendall(b"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET from-web 1\r\n")
        self.assertRaises(ConnectionError, client.read)
        self.assertIsNone(self.bystander("GET", "from-web"))


class Settings(Case):
    def test_a_connection_over_max_clients_is_refused(self):
        cluster = self.start(size=1, max_clients=3)
        first = self.client()
        until(lambda: first.info()["clients"] == 1, "the harness has hung up")
        others = [self.client(), self.client()]
        self.assertError(self.client().read(), "^ERR max number of clients reached$")
        others[0].close()
        until(lambda: first.info()["clients"] == 2, "a place is free")
        self.assertEqual(cluster.info(1)["connections_refused"], 1)

    def test_over_max_memory_only_what_frees_memory_runs(self):
        self.start(size=1, max_memory="64KiB")
        client = self.client()
        token = client("LOCK.ACQUIRE", "held", "a", LONG)
        client("SET", "big", b"x" * 70000)
        self.assertEqual(client("LOCK.ACQUIRE", "held", "a", LONG), token)
        self.assertError(client("LOCK.ACQUIRE", "new", "a", LONG), "^OOM ")
        self.assertError(client("EVAL", "return redis.call('set', 'k', 1)", 0), "^OOM ")
        self.assertEqual(client("LOCK.RENEW", "held", "a", LONG), 1)
        self.assertEqual([client("DEL", "big"), client("SET", "k", 1)], [1, "OK"])

    def test_a_password_guards_every_command(self):
        cluster = self.start(size=1, password_file=self.scratch("password", b"open sesame\r\n"))
        with Client(cluster.port(1)) as client:
            for words in [("GET", "k"), ("INFO",), ("RINGSTAR.REMOVE", 1), ("HELLO", 3)]:
                self.assertError(client(*words), "^NOAUTH ")
            for words in [("AUTH", "open"), ("AUTH", "admin", "open sesame"), ("AUTH", "")]:
                self.assertError(client(*words), "^WRONGPASS ")
            self.assertIn(b"proto", client("HELLO", 3, "AUTH", "default", "open sesame"))
            self.assertEqual(client("SET", "k", 1), "OK")
        with Client(cluster.port(1)) as client:
            client.socket.sendall(b"*2\r\n$4\r\nAUTH\r\n$900000\r\n" + b"x" * 20000)
            self.assertError(client.read(), "before AUTH")
        self.assertNotIn("sesame", cluster.log(1))

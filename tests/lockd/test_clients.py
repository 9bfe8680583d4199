"""Redis clients, unmodified, against a follower."""
import os
import re
import subprocess
import threading

import redis

from harness import Case
from resp import PATIENCE

COMPARE_AND_DELETE = """if redis.call("get", KEYS[1]) == ARGV[1] then
    return redis.call("del", KEYS[1])
else
    return 0
end"""


class Clients(Case):
    shared = {}

    def setUp(self):
        self.follower = self.cluster.followers()[0]
        self.port = self.cluster.port(self.follower)
        self.redis = self.enterContext(redis.Redis("127.0.0.1", self.port, client_name="test"))

    def test_redis_py_lock(self):
        lock, rival = self.redis.lock("py", timeout=100), self.redis.lock("py", sleep=0.01)
        self.assertTrue(lock.acquire(blocking=False))
        self.assertEqual((lock.owned(), rival.owned(), rival.locked()), (True, False, True))
        self.assertFalse(rival.acquire(blocking_timeout=0.05))
        self.assertTrue(lock.extend(100))
        self.assertGreater(self.redis.pttl("py"), 100000)
        self.assertTrue(lock.reacquire())
        self.assertLessEqual(self.redis.pttl("py"), 100000)
        lock.release()
        self.assertFalse(lock.locked())

    def test_redis_py_lock_blocks_until_release_or_expiry(self):
        first = self.redis.lock("block", thread_local=False)
        brief = self.redis.lock("block", timeout=0.1, sleep=0.01)
        first.acquire()
        threading.Timer(0.1, first.release).start()
        self.assertTrue(brief.acquire(blocking_timeout=PATIENCE))
        with self.redis.lock("block", sleep=0.01, blocking_timeout=PATIENCE):
            self.assertRaises(redis.exceptions.LockNotOwnedError, brief.release)

    def test_redis_py_transaction_with_a_script(self):
        double = self.redis.register_script("return redis.call('incrby', KEYS[1], ARGV[1] * 2)")
        pipeline = self.redis.pipeline().incr("tx")
        double(keys=["tx"], args=[10], client=pipeline)
        self.assertEqual(pipeline.get("tx").execute(), [1, 21, b"21"])

    def node(self, case):
        script = os.path.join(os.path.dirname(__file__), "node", "clients.js")
        modules = os.path.abspath("build/node/node_modules")
        subprocess.run(["node", script, case, str(self.port)], check=True, timeout=PATIENCE,
                       env={**os.environ, "NODE_PATH": modules})

    def test_redlock_5_with_ioredis(self):
        self.node("redlock")

    def test_redlock_4_with_ioredis(self):
        self.node("redlock4")

    def test_node_redis(self):
        self.node("node-redis")

    def test_a_typed_compare_and_delete_script(self):
        self.assertEqual(self.redis_cli(self.follower, "set", "cad", "me", "ex", 600, "nx"), "OK")
        for owner, deleted in ("you", "0"), ("me", "1"), ("me", "0"):
            self.assertEqual(
                self.redis_cli(self.follower, "eval", COMPARE_AND_DELETE, 1, "cad", owner), deleted)

    def test_redis_benchmark(self):
        result = subprocess.run(
            ["redis-benchmark", "-p", str(self.port), "-t", "set,get,incr", "-n", "2000", "--csv"],
            capture_output=True, text=True, check=True, timeout=PATIENCE)
        self.assertEqual(result.stderr, "")
        self.assertEqual(re.findall(r'^"([A-Z]+)"', result.stdout, re.M), ["SET", "GET", "INCR"])
        self.assertEqual(self.redis.get("counter:__rand_int__"), b"2000")

    def test_the_conditions_of_newer_servers(self):
        """Debian's Redis lacks these, so the differential test cannot cover them."""
        client = self.client(self.follower)
        for words, reply in [("SET eq a IFEQ a", None), ("SET eq a", "OK"),
                             ("SET eq b IFEQ x", None), ("SET eq b IFEQ x GET", b"a"),
                             ("SET eq b ifeq a PX 600000", "OK"), ("DELEX eq IFEQ a", 0),
                             ("SET eq c IFEQ b NX", "ERR syntax error"), ("DELIFEQ eq a", 0),
                             ("DELEX eq IFEQ b", 1), ("DELIFEQ eq b", 0), ("SET eq d", "OK"),
                             ("DELIFEQ eq d", 1), ("SET eq e", "OK"), ("DELEX eq", 1),
                             ("CLIENT SETINFO lib-name x", "OK")]:
            self.assertEqual(client(*words.split()), reply, words)

    def test_command_describes_what_there_is(self):
        client = self.client(self.follower)
        self.assertEqual(len(client("COMMAND")), client("COMMAND", "COUNT"))
        self.assertEqual(client("COMMAND", "INFO", "GET", "xadd"),
                         [[b"get", 2, ["readonly"], 1, 1, 1], None])
        self.assertError(client("XADD", "a", "b", "c"), "^ERR unknown command 'XADD'")
        self.assertEqual(client("QUIT"), "OK")
        self.assertRaises(ConnectionError, client.read)

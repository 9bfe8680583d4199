"""Collections, BLPOP, messages and TIME across replicas. test_differential checks their replies."""
import itertools
import socket

from harness import LONG, Case, in_parallel, until

# What each library that the tests cannot install does, in scripts of our own.
REENTER = """
if redis.call('exists', KEYS[1]) == 1 and redis.call('hexists', KEYS[1], ARGV[1]) == 0 then
    return redis.call('pttl', KEYS[1])
end
redis.call('hincrby', KEYS[1], ARGV[1], 1)
redis.call('pexpire', KEYS[1], ARGV[2])"""
LEAVE = """if redis.call('hincrby', KEYS[1], ARGV[1], -1) > 0 then return 0 end
redis.call('hdel', KEYS[1], ARGV[1])
if redis.call('hlen', KEYS[1]) == 0 then redis.call('publish', KEYS[2], 'free') end
return 1"""
TAKE_TURN = """for _, late in ipairs(redis.call('zrangebyscore', KEYS[2], '-inf', ARGV[2])) do
    redis.call('zrem', KEYS[2], late)
    redis.call('lrem', KEYS[1], 0, late)
end
if not redis.call('zscore', KEYS[2], ARGV[1]) then redis.call('rpush', KEYS[1], ARGV[1]) end
redis.call('zincrby', KEYS[2], 10, ARGV[1])
if redis.call('lindex', KEYS[1], 0) ~= ARGV[1] then return redis.call('lrange', KEYS[1], 0, -1) end
redis.call('zrem', KEYS[2], redis.call('lpop', KEYS[1]))
return redis.call('zrange', KEYS[2], 0, -1)"""
TAKE_SLOT = """local now = redis.call('time')
now = now[1] * 1000 + math.floor(now[2] / 1000)
redis.call('zremrangebyscore', KEYS[1], '-inf', now)
if redis.call('zcard', KEYS[1]) >= 2 then return 0 end
redis.call('zadd', KEYS[1], now + ARGV[2], ARGV[1])
redis.call('sadd', KEYS[2], ARGV[1])
return redis.call('zcount', KEYS[1], now, '+inf')"""
TAKE_ALL = """#!lua
if redis.call('msetnx', KEYS[1], ARGV[1], KEYS[2], ARGV[1]) == 1 then return 1 end
if redis.call('getrange', KEYS[1], 0, 3) ~= string.sub(ARGV[1], 1, 4) then return 0 end
return redis.call('mset', KEYS[1], ARGV[1], KEYS[2], ARGV[1])"""


class RaftStar(Case):
    shared = {"protocol": "raft-star"}

    def await_blocked(self, replica, count):
        until(lambda: self.cluster.info(replica)["blocked_clients"] == count, f"{count} block")

    def test_a_message_reaches_every_replica_after_the_write_that_it_goes_with(self):
        script = "redis.call('publish', 'news', ARGV[1]) redis.call('hset', 'h', 'n', ARGV[1])"
        listeners = [self.client(replica) for replica in self.cluster.ids]
        for listener in listeners:
            self.assertEqual(listener("PSUBSCRIBE", "n*"), [b"psubscribe", b"n*", 1])
        readers = [self.client(replica) for replica in self.cluster.ids]
        for n in range(12):
            readers[n % 3].send("EVAL", script, 0, n)
            for listener in listeners:
                self.assertEqual(listener.read(), [b"pmessage", b"n*", b"news", b"%d" % n])
                self.assertEqual(readers[(n + 1) % 3]("HGET", "h", "n"), b"%d" % n)
            readers[n % 3].read()

    def test_every_replica_delivers_messages_in_one_order_and_a_rerun_publishes_once(self):
        script = "redis.call('publish', ARGV[1], redis.call('incr', KEYS[1]))"
        listeners = [self.client(replica) for replica in self.cluster.ids]
        for listener in listeners:
            listener("PSUBSCRIBE", "order *")

        def publish(replica):
            with self.cluster.client(replica) as client:
                for _ in range(20):
                    client("EVAL", script, 1, "sequence", f"order {replica}")
                    client("PUBLISH", f"order {replica}", 0)

        in_parallel(publish, self.cluster.ids)
        heard = [[listener.read()[2:] for _ in range(120)] for listener in listeners]
        self.assertEqual(heard[1:], heard[:1] * 2)
        self.assertEqual([int(n) for _, n in heard[0] if n != b"0"], list(range(1, 61)))

    def test_blpop_wakes_at_any_replica_and_gives_each_item_once(self):
        poppers = [self.client(n % 3 + 1) for n in range(6)]
        for popper in poppers:
            popper.send("BLPOP", "nothing", "jobs", 0)
        for replica in self.cluster.ids:
            self.await_blocked(replica, 2)
        pusher = self.client()
        pusher("RPUSH", "jobs", 0, 1, 2, 3)
        pusher("EVAL", "redis.call('lpush', KEYS[1], 4, 5, 6)", 1, "jobs")
        popped = [popper.read()[1] for popper in poppers]
        self.assertEqual(sorted(popped + pusher("LRANGE", "jobs", 0, -1)),
                         [b"%d" % n for n in range(7)])

    def test_blpop_serves_a_replicas_clients_in_order_and_skips_one_that_left(self):
        first, left, last = (self.client(2) for _ in range(3))
        for count, popper in enumerate([first, left, last], 1):
            popper.send("BLPOP", "line", 0)
            self.await_blocked(2, count)
        left.socket.shutdown(socket.SHUT_WR)
        self.assertError(left.read(), "^TRYAGAIN refused")
        self.assertIsNone(self.client(2)("BLPOP", "line", 0.02))
        self.client(3)("RPUSH", "line", "a", "b", "c")
        self.assertEqual([first.read()[1], last.read()[1]], [b"a", b"b"])
        self.assertEqual(first("EVAL", "return redis.call('blpop', 'no', 'line', 0)", 0),
                         [b"line", b"c"])
        self.assertIsNone(first("EVAL", "return redis.call('blpop', 'line', 0)", 0))

    def test_time_rises_from_replica_to_replica_in_and_out_of_scripts(self):
        clients = [self.client(replica) for replica in self.cluster.ids]
        ways = [("TIME",), ("EVAL", "return redis.call('time')", 0)]
        times = [tuple(map(int, client(*words)))
                 for client, words in itertools.product(clients * 4, ways)]
        self.assertEqual(times, sorted(set(times)))

    def test_a_semaphore_by_script_admits_no_more_than_its_limit(self):
        def take(n):
            with self.cluster.client(n % 3 + 1) as client:
                return client("EVAL", TAKE_SLOT, 2, "slots", "takers", n, LONG)

        self.assertEqual(sorted(in_parallel(take, range(12))), [0] * 10 + [1, 2])
        self.assertEqual(self.client()("SCARD", "takers"), 2)

    def test_a_reentrant_lock_in_a_hash_that_wakes_waiters_by_a_message(self):
        owner, rival, listener = (self.client(replica) for replica in self.cluster.ids)
        for _ in range(2):
            self.assertIsNone(owner("EVAL", REENTER, 1, "nested", "a", LONG))
        self.assertGreater(rival("EVAL", REENTER, 1, "nested", "b", LONG), LONG / 2)
        self.assertEqual(rival("HKEYS", "nested"), [b"a"])
        listener("SUBSCRIBE", "nested:freed")
        self.assertEqual([owner("EVAL", LEAVE, 2, "nested", "nested:freed", "a") for _ in "12"],
                         [0, 1])
        self.assertEqual(listener.read(), [b"message", b"nested:freed", b"free"])
        self.assertIsNone(rival("EVAL", REENTER, 1, "nested", "b", LONG))
        self.assertEqual(rival("WAIT", 2, 1000), 1)

    def test_a_fair_queue_in_a_list_and_a_sorted_set(self):
        client = self.client(3)
        client.pipeline([("RPUSH", "fair", "dead"), ("ZADD", "due", 5, "dead")])
        self.assertEqual([client("EVAL", TAKE_TURN, 2, "fair", "due", *arguments)
                          for arguments in [("a", 0), ("b", 0), ("b", 5), ("a", 5)]],
                         [[b"dead", b"a"], [b"dead", b"a", b"b"], [b"a", b"b"], [b"b"]])

    def test_a_lock_on_several_keys_and_a_throttle_in_other_databases(self):
        nine, zero = self.client(2), self.client(3)
        nine("SELECT", 9)
        self.assertEqual([nine("EVAL", TAKE_ALL, 2, "x", "y", token)
                          for token in ["mine 1", "your 1", "mine 2"]], [1, 0, "OK"])
        self.assertEqual(zero("HMSET", "x", "count", 1), "OK")
        self.assertEqual(zero("HINCRBY", "x", "count", 1), 2)
        self.assertEqual(sorted(nine("KEYS", "*")), [b"x", b"y"])
        token = nine("LOCK.ACQUIRE", "x", "a", LONG)
        self.assertEqual([nine("FLUSHDB"), nine("DBSIZE")], ["OK", 0])
        self.assertEqual([zero("HGET", "x", "count"), zero("LOCK.CHECK", "x", token)], [b"2", 1])


class Mencius(RaftStar):
    shared = {"protocol": "mencius", "reads": "quorum-lease"}


class Bounds(Case):
    def test_every_type_counts_toward_max_memory_and_gives_it_back(self):
        self.start(size=1, max_memory="64KiB")
        client, large = self.client(), b"x" * 70000
        for grow, shrink in [(("HSET", "k", "f", large), ("HDEL", "k", "f")),
                             (("RPUSH", "k", large), ("LREM", "k", 0, large)),
                             (("SADD", "k", large), ("SREM", "k", large)),
                             (("ZADD", "k", 1, large), ("ZREMRANGEBYSCORE", "k", 1, 1))]:
            self.assertEqual(client(*grow), 1)
            self.assertError(client(*grow), "^OOM ")
            self.assertError(client("EVAL", "return redis.call(unpack(ARGV))", 0, *grow), "^OOM ")
            self.assertEqual(client(*shrink), 1)
            self.assertEqual(client.info()["state_bytes"], 0)

    def test_one_key_is_bounded_and_a_script_can_read_the_largest(self):
        self.start(size=1)
        client = self.client()
        for first in range(0, 65536, 4096):
            client("SADD", "many", *(f"{n:05}" for n in range(first, first + 4096)))
        self.assertError(client("SADD", "many", "more"), "^ERR refused: .*65536 items")
        replies = [client("RPUSH", "wide", b"x" * 1000000) for _ in range(5)]
        self.assertError(replies[4], "^ERR refused: .*4 MiB")
        self.assertError(client("LRANGE", "wide", 0, -1), "over 2 MiB")
        count = "return redis.call('scard', KEYS[1]) + redis.call('llen', KEYS[2])"
        self.assertEqual(client("EVAL", count, 2, "many", "wide"), 65540)

    def test_blocked_clients_and_subscribers_are_bounded(self):
        cluster = self.start(size=1)
        client, deaf = self.client(), self.client()
        self.assertError(client("BLPOP", *range(129), 0), "128 keys")
        self.assertError(client("SUBSCRIBE", "c" * 4097), "4096 bytes")
        self.assertError(client("PSUBSCRIBE", "*" * 257), "256 bytes")
        deaf.send("PSUBSCRIBE", *range(1025))
        self.assertError([deaf.read() for _ in range(1025)][-1], "1024 different patterns")
        for first in range(0, 8200, 200):
            deaf.send("SUBSCRIBE", *(f"{n:04096}" for n in range(first, first + 200)))
            last = [deaf.read() for _ in range(200)][-1]
        self.assertError(last, "64 MiB")
        until(lambda: client("PUBLISH", 7, b"x" * 1000000) == 0, "the subscriber is dropped")
        self.assertIn("16 MiB of replies unread", cluster.log(1))
        self.assertEqual(client.info()["subscription_bytes"], 0)

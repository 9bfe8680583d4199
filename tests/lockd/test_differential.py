"""Sends the same random commands to Redis and to Ringstar, and compares the replies.

The differences that docs/from-redis.md lists are never generated, or are masked in `same`."""
import os
import random
import subprocess
import time

from harness import SOAK, Case, reserve_port, until
from resp import Client, encode

SEEDS = range(int(os.environ.get("SEED", 1)), 101 if SOAK else 5)
STEPS = 1000
KEYS = ["a", "b", "c", "", b"\0\r\n"]
VALUES = ["x", "", "0", "7", "-3", "007", "1.5", " 1", 2**63 - 1, -2**63, b"\xff\0"]
# No TTL may run out during the test, and any two that differ do so by more than it takes.
SPANS = [10**7, 2 * 10**7, 10**7, 0, -1, "x", "1.0", "", 2**63 - 1, 2**63, -2**63]
CLOCK_SLACK = {"TTL": 1000, "PTTL": 10**6}
ITEMS = ["m", "n", "o", "", "7", b"\0\xff"]
INDEXES = [0, 0, 1, 2, -1, -1, -2, 5, -9, "x", 2**63 - 1, -2**63]
SCORES = [0, 1, 1, 2, -3, "1.5", "0.1", "1e300", "inf", "-inf", "+inf", "nan", "x", "", " 1",
          "1e999"]
BOUNDS = [*SCORES, "(1", "(0", "(2", "(-inf", "(", "-inf", "+inf"]
PATTERNS = ["*", "?", "a", "[a-b]", "[^a]", "*\n", "\\a", "[", "a*", "?*?", "[c-a]*", ""]
# Redis gives these in no fixed order. The number is how many elements make one entry.
UNORDERED = {"HKEYS": 1, "HGETALL": 2, "SMEMBERS": 1, "KEYS": 1}

SCRIPTS = [
    "return redis.call('get', KEYS[1])",
    "return redis.call('incr', KEYS[1])",
    "return redis.pcall('incrby', KEYS[1], ARGV[1])",
    "return {redis.call('set', KEYS[1], ARGV[1], 'NX'), redis.call('exists', KEYS[1], 'a')}",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    "redis.call('set', KEYS[1], 1) return redis.error_reply('KEPT the write')",
    "return {redis.call('persist', KEYS[1]), redis.call('mget', KEYS[1], 'b'), #KEYS, #ARGV}",
]

PUBLISH = "return redis.call(unpack(ARGV))"

CONVERSIONS = [
    "", "return nil", "return true", "return false", "return 3.99", "return -3.99", "return 2^53",
    "return 1e300", "return 0/0", "return 'a\\0b'", "return ''", "return {}", "return 1, 2",
    "return {1, 'two', {3, {4}}, true, false}", "return {1, nil, 3}", "return {1, x = 2}",
    "return {ok = 'FINE'}", "return {ok = 'a\\r\\nb'}", "return {ok = 1}", "return {err = 'NO x'}",
    "return {{err = 'NO x'}, {ok = 'y'}}", "return {double = 3.5}", "return {map = {a = 1}}",
    "return {set = {a = true}}", "return function() end", "return {KEYS, ARGV}",
    "return redis.status_reply('FINE')", "return redis.error_reply('MY bad')",
    "return redis.error_reply('bad')", "return redis.error_reply('-MY bad')",
    "return redis.error_reply()", "return redis.status_reply(1)", "return redis.sha1hex('')",
    "return type(redis.call('get', 'none'))", "return redis.call('set', 'k', 1).ok",
    "return type(redis.call('incr', 'k'))", "return redis.call('ping')",
    "return redis.call('echo', 0.1)", "return redis.call('echo', 1e15)",
    "return redis.call('echo', 2^63)", "return redis.call('mget', 'none', 'k')",
    "return redis.pcall('incrby', 'k', 'x').err", "return redis.pcall('incrby', 'k', 'x')",
    "return redis.call('incrby', 'k', 'x')", "return {pcall(redis.call, 'incrby', 'k', 'x')}",
    "return {pcall(error, 'plain')}", "return {pcall(math.max, 1, 2)}",
    "return redis.call('get', {})", "return redis.call()", "return redis.call('nope')",
    "return redis.call('get')", "return redis.call('multi')", "return redis.pcall('nope')",
    "error('boom')", "error({err = 'MY boom'})", "return nothing", "global = 1", "return (",
    "\nreturn 1 + {}", "redis.setresp(3) return {true, false}",
    "redis.setresp(3) return type(redis.call('get', 'none'))",
    "redis.log(redis.LOG_DEBUG, 'x') return redis.replicate_commands()",
    "redis.call('hset', 'h', 'f', 1) return redis.call('hgetall', 'h')",
    "redis.setresp(3) return redis.call('hgetall', 'h')",
    "redis.setresp(3) redis.call('zadd', 'z', 1.5, 'm') return redis.call('zscore', 'z', 'm')",
    "redis.setresp(3) return redis.call('zrange', 'z', 0, -1, 'withscores')",
    "redis.setresp(3) redis.call('sadd', 's', 'm') return redis.call('smembers', 's')",
    "return redis.call('type', 'z')",
    "return #redis.call('time')", "return redis.call('publish', 'c', 'm')",
    "return redis.call('subscribe', 'c')",
    "redis.call('select', 3) return {redis.call('exists', 'h'), redis.call('incr', 'h')}",
    "#!lua\nreturn 1", "#!lua flags=no-writes,allow-stale\nreturn #redis.call('time')",
    "#!lua flags=no-writes\nreturn redis.pcall('set', 'k', 1).err", "#!lua flags=\nreturn 1",
    "#!lua flags=nope\nreturn 1", "#!lua name=x\nreturn 1", "#!perl\nreturn 1", "#!lua",
    "return {_VERSION, string.format('%5.2f', 1), table.concat({1, 2}, '-'), unpack({1, 2})}",
]


class Chance(random.Random):
    def some(self, choices, most):
        return [self.choice(choices) for _ in range(self.randint(0, most))]

    def options(self, choices, most):
        return sum(self.some(choices, most), [])


def hash_command(chance, key):
    pick, item = chance.choice, chance.choice(ITEMS)
    pairs = chance.options([[name, pick(VALUES)] for name in ITEMS], 2)
    return pick([
        [pick(["HSET", "HMSET"]), key, item, pick(VALUES), *pairs],
        [pick(["HSETNX", "HINCRBY", "HINCRBY"]), key, item, pick(VALUES)],
        [pick(["HGET", "HEXISTS"]), key, item], [pick(["HLEN", "HKEYS", "HGETALL"]), key],
        [pick(["HMGET", "HDEL"]), key, item, *chance.some(ITEMS, 2)],
    ])


def list_command(chance, key):
    pick, item = chance.choice, chance.choice(ITEMS)
    return pick([
        [pick(["LPUSH", "RPUSH"]), key, item, *chance.some(ITEMS, 5)],
        [pick(["LPOP", "RPOP"]), key, *chance.some(INDEXES, 1)], ["LLEN", key],
        ["LINDEX", key, pick(INDEXES)], ["LRANGE", key, pick(INDEXES), pick(INDEXES)],
        ["LRANGE", key, 0, -1], ["LREM", key, pick(INDEXES[:-1]), item],
        ["BLPOP", *chance.some(KEYS, 1), key, pick(["0.002", "-1", "x", "x"])],
    ])


def set_command(chance, key):
    pick, item = chance.choice, chance.choice(ITEMS)
    return pick([[pick(["SADD", "SADD", "SREM"]), key, item, *chance.some(ITEMS, 2)],
                 ["SISMEMBER", key, item], [pick(["SCARD", "SMEMBERS"]), key]])


def sorted_set_command(chance, key):
    pick, item = chance.choice, chance.choice(ITEMS)
    pairs = chance.options([[pick(SCORES[:11]), name] for name in ITEMS], 3)
    conditions = chance.some(["NX", "xx", "GT", "lt", "CH", "INCR"], 2)
    listing = chance.options([["WITHSCORES"], ["withscores"], ["REV"], ["BYSCORE"], ["?"],
                              ["LIMIT", pick(INDEXES[:-2]), pick(INDEXES[:-2])]], 2)
    return pick([
        ["ZADD", key, pick(SCORES), item, *pairs], ["ZADD", key, *conditions, pick(SCORES), item],
        ["ZADD", key, *conditions, *pairs], ["ZINCRBY", key, pick(SCORES), item],
        ["ZREM", key, item, *chance.some(ITEMS, 1)], ["ZSCORE", key, item], ["ZCARD", key],
        [pick(["ZCOUNT", "ZCOUNT", "ZREMRANGEBYSCORE"]), key, pick(BOUNDS), pick(BOUNDS)],
        [pick(["ZRANGE", "ZREVRANGE"]), key, pick(INDEXES), pick(INDEXES), *listing],
        ["ZRANGE", key, pick(BOUNDS), pick(BOUNDS), "BYSCORE", *listing],
        ["ZRANGEBYSCORE", key, pick(BOUNDS), pick(BOUNDS), *listing],
        ["ZRANGE", key, 0, -1, "WITHSCORES"],
    ])


def newer_string_command(chance, key):
    pick, value = chance.choice, chance.choice(VALUES)
    now = int(time.time())
    # No two are the same, since the clock alone would then decide for GT and LT.
    span = 10**7 + chance.randrange(10**9) * 10**4
    dates = [["EXAT", now + 10**7], ["PXAT", (now + 10**7) * 1000], ["EXAT", 5], ["pxat", 5]]
    return pick([
        [pick(["MSET", "MSETNX"]), key, value, *chance.options([[k, value] for k in KEYS], 1)],
        ["GETRANGE", key, pick(INDEXES), pick(INDEXES)], ["GETSET", key, value],
        [pick(["GETDEL", "TYPE", "TYPE"]), key],
        ["GETEX", key, *chance.options([*dates, ["EX", 10**7], ["PERSIST"], ["NX"]], 2)],
        ["SET", key, value, *chance.options([*dates, ["PXAT", 0], ["KEEPTTL"], ["GET"]], 2)],
        ["EXPIRE", key, pick([span, span, -1]), *chance.some(["GT", "lt", "NX", "XX"], 2)],
        ["EXPIREAT", key, pick([now + span, 5, "x"]), *chance.some(["GT", "lt", "NX"], 1)],
        ["PEXPIREAT", key, pick([(now + span) * 1000, -5])], ["PUBLISH", key, value],
    ])


TYPES = [hash_command, list_command, set_command, sorted_set_command, newer_string_command]


def typed_command(chance):
    """Most go to the key that is usually of their type, and some go through a script."""
    kind = chance.randrange(len(TYPES))
    words = TYPES[kind](chance, KEYS[kind] if chance.random() < 0.95 else chance.choice(KEYS))
    if chance.random() < 0.2 and words[0] not in (*UNORDERED, "BLPOP"):
        return ["EVAL", "return redis.pcall(unpack(ARGV))", *chance.choice([[0], [1, words[1]]]),
                *words]
    return words


def database_command(chance):
    pick = chance.choice
    if chance.random() < 0.75:
        return typed_command(chance)
    return pick([["SELECT", pick([0, 1, 15, 16, -1])], ["KEYS", pick(PATTERNS)], ["DBSIZE"],
                 ["KEYS", pick(PATTERNS)], ["SCAN", pick([0, "x"]), pick(["COUNT", "?"]), 0],
                 ["WAIT", pick(["x", 0]), pick(["x", -1])],
                 [pick(["FLUSHDB", "FLUSHALL"]), pick(["ASYNC", "?", "?", "?", "?"])]])


def random_command(chance):
    pick, some = chance.choice, chance.some
    key, value, span = pick(KEYS), pick(VALUES), pick(SPANS)
    options = some([["NX"], ["xx"], ["GET"], ["KeepTTL"], ["EX", span], ["px", span], ["?"]], 3)
    words = typed_command(chance) if chance.random() < 0.4 else pick([
        ["SET", key, value], ["SET", key, value, *sum(options, [])],
        ["SET", key, value, *sum(options, [])], ["SETNX", key, value],
        [pick(["SETEX", "PSETEX"]), key, span, value], ["GET", key], ["GET", key],
        [pick(["DEL", "UNLINK", "EXISTS", "MGET"]), key, *some(KEYS, 2)],
        [pick(["INCR", "DECR"]), key], [pick(["INCRBY", "DECRBY"]), key, value],
        [pick(["EXPIRE", "PEXPIRE"]), key, pick(SPANS[:-1]), *some(["NX", "xx", "?"], 2)],
        ["PERSIST", key], [pick(["TTL", "PTTL"]), key], ["WATCH", key, *some(KEYS, 1)],
        ["MULTI"], ["EXEC"], ["EXEC"], [pick(["DISCARD", "UNWATCH"])],
        ["EVAL", pick(SCRIPTS), pick([1, 1, 1, 1, 2, 9, -1, "x"]), key, value],
        pick([["PING"], ["PING", value], ["ECHO", value], ["SELECT", pick([0, "x", 99])],
              ["EVALSHA", "f" * 40, 0], ["SCRIPT", "EXISTS", "f" * 40], ["AUTH", "x"],
              ["SCRIPT", "LOAD", "return 1"], ["CLIENT", "SETNAME", pick(["n", "a b", ""])],
              ["CLIENT", "GETNAME"], ["CONFIG", "GET", "timeout"], ["NOPE", "x"]]),
    ])
    if words[0] not in ("SCRIPT", "CLIENT", "CONFIG", "EVAL", "BLPOP") and chance.random() < 0.06:
        words = words[:-1] or words if chance.random() < 0.5 else words + ["extra"]
    return [pick([str.upper, str.lower])(words[0])] + words[1:]


def entries(elements, size):
    return sorted(elements[i:i + size] for i in range(0, len(elements), size))


def same(name, ours, theirs, queued=()):
    """Whether two typed replies agree. `queued` names the commands behind a reply to EXEC."""
    if ours[0] != theirs[0]:
        return False
    if name == "EXEC" and isinstance(ours[1], list) and isinstance(theirs[1], list):
        return len(ours[1]) == len(theirs[1]) and all(map(same, queued, ours[1], theirs[1]))
    if name in CLOCK_SLACK and ours[0] == ":" and min(int(ours[1]), int(theirs[1])) > 0:
        return abs(int(ours[1]) - int(theirs[1])) < CLOCK_SLACK[name]
    if name in UNORDERED and isinstance(ours[1], list):
        return entries(ours[1], UNORDERED[name]) == entries(theirs[1], UNORDERED[name])
    if name == "EVAL" and ours[0] == "-":
        return ours[1].split()[0] == theirs[1].split()[0]
    return ours == theirs


def without_order(heard):
    """Redis goes through a client's patterns, and drops all its channels, in no fixed order."""
    replies, fence = heard
    parts = [[(kind, place, str(part)) for place, part in enumerate(content)]
             if isinstance(content, list) else [(kind, 0, str(content))]
             for kind, content in replies]
    return sorted(sum(parts, [])), fence


class Differential(Case):
    shared = {}

    def setUp(self):
        self.redis_port = self.enterContext(reserve_port()).getsockname()[1]
        server = self.enterContext(subprocess.Popen(
            ["redis-server", "--bind", "127.0.0.1", "--port", str(self.redis_port), "--save", "",
             "--hz", "500"],
            stdout=subprocess.DEVNULL, cwd=os.path.dirname(self.scratch("redis"))))
        self.addCleanup(server.kill)
        until(lambda: Client(self.redis_port).close() or True, "Redis listens")

    def connect(self, protocol, replica):
        pair = self.client(replica), self.enterContext(Client(self.redis_port))
        for client in pair:
            client("HELLO", protocol)
            client("FLUSHALL")
        return pair

    def compare(self, pair, words, queued=(), context=""):
        for client in pair:
            client.send(*words)
        ours, theirs = (client.read_typed() for client in pair)
        self.assertTrue(same(words[0].upper(), ours, theirs, queued),
                        f"{context}{words} after {queued}\nRingstar: {ours}\nRedis:    {theirs}")
        return theirs

    def compare_random(self, draw):
        for seed in SEEDS:
            chance = Chance(seed)
            sessions = [(self.connect(protocol, chance.randint(1, 3)), []) for protocol in (2, 3)]
            for step in range(STEPS):
                (pair, queued), words = chance.choice(sessions), draw(chance)
                if words == ["DBSIZE"]:
                    self.compare(pair, ["EXISTS", *KEYS])  # or Redis counts some that have expired
                reply = self.compare(pair, words, queued, f"SEED={seed}, step {step}: ")
                if reply == ("+", b"QUEUED"):
                    queued.append(words[0].upper())
                elif words[0].upper() == "MULTI" and reply[0] == "+":
                    queued.clear()
                elif words[0].upper() == "EXEC" and reply[1] in (None, b""):
                    self.compare(pair, ["CLIENT", "SETNAME", ""])  # ours may have been set

    def test_random_commands_from_two_clients(self):
        self.compare_random(random_command)

    def test_random_commands_on_collections_in_several_databases(self):
        self.compare_random(database_command)

    def test_random_subscriptions_and_messages(self):
        """PING fences each step, and shows what a subscriber has been sent."""
        def up_to_fence(client, words):
            client.socket.sendall(encode(*words) + encode("PING", "fence"))
            replies = []
            while "fence" not in str(reply := client.read_typed()):
                # Redis words this one for the commands that it has.
                replies.append(("-", reply[1][:18]) if reply[0] == "-" else reply)
            return replies, reply

        for seed in SEEDS:
            chance = Chance(seed)
            publisher, *listeners = (self.connect(protocol, 2) for protocol in (2, 2, 3))
            for step in range(STEPS // 5):
                pair, context = chance.choice(listeners), f"SEED={seed}, step {step}: "
                words = chance.choice([
                    [chance.choice(["SUBSCRIBE", "UNSUBSCRIBE"]), *chance.some(KEYS[:3], 2)],
                    [chance.choice(["PSUBSCRIBE", "PUNSUBSCRIBE"]), *chance.some(PATTERNS, 2)],
                    ["GET", "a"], ["PING"]])
                self.compare(publisher, chance.choice([[], ["EVAL", PUBLISH, 0]]) + [
                    "PUBLISH", chance.choice(KEYS[:3]), step], context=context)
                ours, theirs = (up_to_fence(client, words) for client in pair)
                self.assertEqual(*map(without_order, (ours, theirs)), context + str(words))
            for pair in listeners:
                for client in pair:
                    client.socket.sendall(b"UNSUBSCRIBE\r\nPUNSUBSCRIBE\r\n")
                    up_to_fence(client, ["PING"])

    def test_a_whole_scan_and_the_time(self):
        pair = self.connect(2, 3)
        for n in range(60):
            self.compare(pair, [("SET", "SADD", "LPUSH")[n % 3], f"k{n}", n])
        for options in [], ["MATCH", "k[1-3]*", "COUNT", 7], ["TYPE", "set"]:
            found = [], []
            for client, keys in zip(pair, found):
                cursor = None
                while cursor != b"0":
                    cursor, page = client("SCAN", cursor or 0, *options)
                    keys += page
            self.assertEqual(sorted(found[0]), sorted(set(found[1])))
        before, ours, after = ([*map(int, pair[side]("TIME"))] for side in (1, 0, 1))
        self.assertTrue(before <= ours <= after, (before, ours, after))

    def test_conversions_between_lua_and_replies(self):
        for protocol in 2, 3:
            pair = self.connect(protocol, 2)
            for script in CONVERSIONS:
                with self.subTest(script, protocol=protocol):
                    self.compare(pair, ["EVAL", script, 1, "key", "one", 2])

"""Sends the same random commands to Redis and to Ringstar, and compares the replies.

The differences that docs/from-redis.md lists are never generated, or are masked in `same`."""
import os
import random
import subprocess

from harness import SOAK, Case, reserve_port, until
from resp import Client

SEEDS = range(int(os.environ.get("SEED", 1)), 101 if SOAK else 5)
STEPS = 1000
KEYS = ["a", "b", "c", "", b"\0\r\n"]
VALUES = ["x", "", "0", "7", "-3", "007", "1.5", " 1", 2**63 - 1, -2**63, b"\xff\0"]
# No TTL may run out during the test, and any two that differ do so by more than it takes.
SPANS = [10**7, 2 * 10**7, 10**7, 0, -1, "x", "1.0", "", 2**63 - 1, 2**63, -2**63]
CLOCK_SLACK = {"TTL": 1000, "PTTL": 10**6}

SCRIPTS = [
    "return redis.call('get', KEYS[1])",
    "return redis.call('incr', KEYS[1])",
    "return redis.pcall('incrby', KEYS[1], ARGV[1])",
    "return {redis.call('set', KEYS[1], ARGV[1], 'NX'), redis.call('exists', KEYS[1], 'a')}",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    "redis.call('set', KEYS[1], 1) return redis.error_reply('KEPT the write')",
    "return {redis.call('persist', KEYS[1]), redis.call('mget', KEYS[1], 'b'), #KEYS, #ARGV}",
]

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
    "return {_VERSION, string.format('%5.2f', 1), table.concat({1, 2}, '-'), unpack({1, 2})}",
]


def random_command(chance):
    pick = chance.choice

    def some(choices, most):
        return [pick(choices) for _ in range(chance.randint(0, most))]

    key, value, span = pick(KEYS), pick(VALUES), pick(SPANS)
    options = some([["NX"], ["xx"], ["GET"], ["KeepTTL"], ["EX", span], ["px", span], ["?"]], 3)
    words = pick([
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
    if words[0] not in ("SCRIPT", "CLIENT", "CONFIG", "EVAL") and chance.random() < 0.06:
        words = words[:-1] or words if chance.random() < 0.5 else words + ["extra"]
    return [pick([str.upper, str.lower])(words[0])] + words[1:]


def same(name, ours, theirs, queued=()):
    """Whether two typed replies agree. `queued` names the commands behind a reply to EXEC."""
    if ours[0] != theirs[0]:
        return False
    if name == "EXEC" and isinstance(ours[1], list) and isinstance(theirs[1], list):
        return len(ours[1]) == len(theirs[1]) and all(map(same, queued, ours[1], theirs[1]))
    if name in CLOCK_SLACK and ours[0] == ":" and min(int(ours[1]), int(theirs[1])) > 0:
        return abs(int(ours[1]) - int(theirs[1])) < CLOCK_SLACK[name]
    if name == "EVAL" and ours[0] == "-":
        return ours[1].split()[0] == theirs[1].split()[0]
    return ours == theirs


class Differential(Case):
    shared = {}

    def setUp(self):
        self.redis_port = self.enterContext(reserve_port()).getsockname()[1]
        server = self.enterContext(subprocess.Popen(
            ["redis-server", "--bind", "127.0.0.1", "--port", str(self.redis_port), "--save", ""],
            stdout=subprocess.DEVNULL, cwd=os.path.dirname(self.scratch("redis"))))
        self.addCleanup(server.kill)
        until(lambda: Client(self.redis_port).close() or True, "Redis listens")

    def connect(self, protocol, replica):
        pair = self.client(replica), self.enterContext(Client(self.redis_port))
        for client in pair:
            client("HELLO", protocol)
            client("DEL", "k", *KEYS)
        return pair

    def compare(self, pair, words, queued=(), context=""):
        for client in pair:
            client.send(*words)
        ours, theirs = (client.read_typed() for client in pair)
        self.assertTrue(same(words[0].upper(), ours, theirs, queued),
                        f"{context}{words} after {queued}\nRingstar: {ours}\nRedis:    {theirs}")
        return theirs

    def test_random_commands_from_two_clients(self):
        for seed in SEEDS:
            chance = random.Random(seed)
            sessions = [(self.connect(protocol, chance.randint(1, 3)), []) for protocol in (2, 3)]
            for step in range(STEPS):
                (pair, queued), words = chance.choice(sessions), random_command(chance)
                reply = self.compare(pair, words, queued, f"SEED={seed}, step {step}: ")
                if reply == ("+", b"QUEUED"):
                    queued.append(words[0].upper())
                elif words[0].upper() == "MULTI" and reply[0] == "+":
                    queued.clear()
                elif words[0].upper() == "EXEC" and reply[1] in (None, b""):
                    self.compare(pair, ["CLIENT", "SETNAME", ""])  # ours may have been set

    def test_conversions_between_lua_and_replies(self):
        for protocol in 2, 3:
            pair = self.connect(protocol, 2)
            for script in CONVERSIONS:
                with self.subTest(script, protocol=protocol):
                    self.compare(pair, ["EVAL", script, 1, "key", "one", 2])

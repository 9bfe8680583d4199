"""Scripts and transactions: atomic on a hot key, prompt to expire, and harmless when they fail."""
import hashlib
import itertools
import json
import select
import subprocess
import threading
import time

from harness import SOAK, Case, in_parallel, until

SWAP = "local old = redis.call('get', KEYS[1]) redis.call('set', KEYS[1], ARGV[1]) return old"
READ = "return redis.call('get', KEYS[1])"
WRITE_FIRST = "redis.call('set', 'victim', 'changed') "


def swap_by_script(client, value):
    return client("EVAL", SWAP, 1, "hot", value)


def swap_by_transaction(client, value):
    return client.pipeline([("MULTI",), ("GET", "hot"), ("SET", "hot", value), ("EXEC",)])[3][0]


def swap_by_watch(client, value):
    while True:
        old = client.pipeline([("WATCH", "hot"), ("GET", "hot")])[1]
        if client.pipeline([("MULTI",), ("SET", "hot", value), ("EXEC",)])[2]:
            return old


def read_by_script(client, _):
    return client("EVAL", READ, 1, "hot")


class RaftStar(Case):
    shared = {"protocol": "raft-star"}

    def test_a_hot_key_is_linearizable_and_everything_finishes(self):
        kinds = [swap_by_script, swap_by_script, swap_by_transaction, swap_by_watch, read_by_script]
        values = itertools.count(1)

        def work(job):
            replica, kind = job
            with self.cluster.client(replica) as client:
                for _ in range(1000 if SOAK else 40):
                    value, invoked = next(values), time.monotonic_ns()
                    event = {"observed": int(kind(client, value) or 0), "invoke": invoked}
                    event |= {"return": time.monotonic_ns(), "outcome": "ok", "key": 1}
                    event |= {"op": "read"} if kind is read_by_script else {
                        "op": "swap", "written": value}
                    history.append(json.dumps({"client": value, **event}))

        history = []
        in_parallel(work, itertools.product(self.cluster.ids, kinds))
        check = subprocess.run(["build/ringstar-check", "-"], input="\n".join(history) + "\n",
                               capture_output=True, text=True)
        self.assertEqual(check.returncode, 0, check.stdout + check.stderr)
        self.assertGreater(sum(self.cluster.info(i)["script_retries"] for i in self.cluster.ids), 0)

    def test_a_slow_script_at_a_follower_is_not_starved_by_plain_writes(self):
        slow = "local n = redis.call('get', KEYS[1]) for i = 1, 300000 do end " \
               "return redis.call('incr', KEYS[1]) - n"
        leader, client = self.cluster.leader(), self.client(self.cluster.followers()[0])
        done = threading.Event()
        client("SET", "busy", 0)

        def work(role):
            if role == "script":
                try:
                    return [client("EVAL", slow, 1, "busy") for _ in range(10)]
                finally:
                    done.set()
            with self.cluster.client(leader) as writer:
                return sum(1 for _ in iter(lambda: writer("INCR", "busy") and done.is_set(), True))

        replies, *writes = in_parallel(work, ["script", "write", "write"])
        self.assertEqual(replies, [1] * 10)
        self.assertEqual(int(client("GET", "busy")), sum(writes) + 2 + 10)

    def test_a_script_sees_many_keys_at_one_moment(self):
        keys = [f"account{n}" for n in range(24)]  # more than a command has conflict keys
        move = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])"
        total = "local sum = 0 for _, key in ipairs(KEYS) do " \
                "sum = sum + (redis.call('get', key) or 0) end assert(sum == 0) return sum"

        def work(n):
            with self.cluster.client(n % 3 + 1) as client:
                for i in range(30):
                    if n < 3:
                        moved = client("EVAL", move, 2, keys[(i + n) % 24], keys[(7 * i + 1) % 24])
                        self.assertIsInstance(moved, int)
                    else:
                        self.assertEqual(client("EVAL", total, len(keys), *keys), 0)

        in_parallel(work, range(6))

    def test_a_script_from_another_replica_gives_noscript(self):
        first, second, source = self.client(1), self.client(2), "return 'loaded'"
        sha = first("SCRIPT", "LOAD", source)
        self.assertEqual(sha.decode(), hashlib.sha1(source.encode()).hexdigest())
        self.assertEqual(first("EVALSHA", sha.upper(), 0), b"loaded")
        self.assertError(second("EVALSHA", sha, 0), "^NOSCRIPT ")
        second("EVAL", source, 0)
        self.assertEqual(second("SCRIPT", "EXISTS", sha, "0" * 40), [1, 0])
        self.assertEqual([second("SCRIPT", "FLUSH"), second("SCRIPT", "EXISTS", sha)], ["OK", [0]])

    def test_a_key_is_gone_for_every_command_once_its_ttl_has_run_out(self):
        probes = [(("GET", "brief"), None), (("PTTL", "brief"), -2), (("INCR", "brief"), 1),
                  (("SET", "brief", 1, "NX"), "OK"), (("EVAL", READ, 1, "brief"), None)]
        for replica, (words, expected) in itertools.product(self.cluster.ids, probes):
            client = self.client(replica)
            client("SET", "brief", 5, "PX", 5)
            time.sleep(0.007)  # past the TTL, but before a follower's own sweep
            self.assertEqual(client(*words), expected, words)

    def test_watch_notices_expiry_and_a_key_that_came_and_went(self):
        client, other = self.client(2), self.client(3)
        transaction = [("MULTI",), ("PING",), ("EXEC",)]
        client("WATCH", "ghost")
        other.pipeline([("SET", "ghost", 1), ("DEL", "ghost")])
        self.assertIsNone(client.pipeline(transaction)[2])

        def watch_a_live_key():
            commands = [("UNWATCH",), ("SET", "ghost", 1, "PX", 100), ("WATCH", "ghost")]
            return client.pipeline([*commands, ("GET", "ghost")])[3]

        until(watch_a_live_key, "the key is watched in time")
        time.sleep(0.102)
        self.assertIsNone(client.pipeline(transaction)[2])


class Mencius(RaftStar):
    shared = {"protocol": "mencius", "reads": "quorum-lease"}


class Claims(Case):
    def lose_a_race(self, rerun):
        """Runs a script at a follower, where it reads `first` just before that changes, and so
        claims `first` and `second`. Its second run is `rerun`. Returns the reply."""
        leader, home = self.cluster.leader(), self.cluster.followers()[0]
        observer, writer, client = (self.client(home) for _ in range(3))
        large = 30000

        def send_on(sender, *words):
            enough = observer.info()["peer_bytes_sent"] + large
            sender.send(*words)
            until(lambda: observer.info()["peer_bytes_sent"] > enough, "it is forwarded")

        self.cluster.pause(leader)
        send_on(writer, "SET", "first", "x" * large)
        send_on(client, "EVAL", f"if redis.call('get', 'first') then {rerun} "
                "else redis.call('set', 'second', ARGV[1]) end", 0, "x" * large)
        self.cluster.resume(leader)
        reply = client.read()
        self.assertEqual(observer.info()["script_retries"], 1)
        return reply

    def test_a_rerun_that_touches_less_gives_back_every_claim(self):
        self.start(failure_timeout="20s")
        self.assertEqual(self.lose_a_race("return 1"), 1)
        client = self.client(self.cluster.leader())
        before = client.info()["applied_index"]
        self.assertEqual(client("SET", "second", 1), "OK")
        # A write that met a claim would be proposed some thirty times. A tick or two may pass.
        self.assertLess(client.info()["applied_index"], before + 10)

    def test_a_claim_that_is_left_behind_does_not_outlast_a_short_command_timeout(self):
        cluster = self.start(failure_timeout="20s")
        hasty = cluster.followers()[1]
        cluster.stop(hasty)
        cluster.settings["command_timeout"] = "240ms"
        cluster.start(hasty)
        cluster.await_health()
        self.assertError(self.lose_a_race("while true do end"), "instructions")
        client = self.client(hasty)
        until(lambda: client("SET", "second", 1) == "OK", "a write gets through")


class Runaways(Case):
    PATTERN = "return string.find(string.rep('a', 300), string.rep('a*', 12) .. 'b')"

    def test_a_bad_script_gets_an_error_and_changes_nothing(self):
        self.start(size=1)
        client = self.client()
        client("SET", "victim", "intact")
        for script, cause in [
            ("while true do end", "instructions"),
            ("while true do pcall(function() while true do end end) end", "instructions"),
            ("coroutine.wrap(function() while true do end end)()", "instructions"),
            ("local function f() return f() end f()", "instructions"),
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local s = 'x' while true do s = s .. s end", "64 MiB"),
            ("pcall(string.rep, string.rep('x', 2^20), 2^10)", "64 MiB"),
            ("local t = {} t[1] = t return t", "nested"),
            ("local s = string.rep('x', 2^20) return {s, s, s}", "2 MiB"),
            ("for i = 1, 1e9 do redis.call('set', i, string.rep('x', 9999)) end", "1 MiB"),
            ("string.find(string.rep('a', 3e5), string.rep('a?', 3e5))", "crashed"),
            ("redis.call('incr', 'victim')", "not an integer"),
            ("redis.call('lock.acquire', 'a', 'b', 1)", "not allowed"),
            ("string.dump(function() end)", "'dump'"),
            *((f"return {name}", f"nonexistent global variable '{name}'") for name in
              "io os debug package require dofile loadfile load loadstring getfenv setfenv "
              "newproxy module print".split()),
        ]:
            with self.subTest(script):
                self.assertError(client("EVAL", WRITE_FIRST + script, 0), f"^ERR .*{cause}")
                self.assertEqual(client("GET", "victim"), b"intact")
                self.assertEqual(client.info()["strings"], 1)
        self.assertError(client("EVAL", b"\x1bLuaQ\0\1\4\x08\4\x08\0", 0), "bytecode")
        failing = [("MULTI",), ("SET", "other", 1), ("EVAL", WRITE_FIRST + "error()", 0), ("EXEC",)]
        self.assertError(client.pipeline(failing)[3], "^EXECABORT ")
        self.assertEqual(client("MGET", "victim", "other"), [b"intact", None])

    def test_only_the_guilty_of_many_scripts_at_one_worker_is_blamed(self):
        cluster = self.start(size=1, script_timeout="2s")
        clients = [self.client() for _ in range(9)]
        for guilty, cause in [("string.find(string.rep('a', 3e5), string.rep('a?', 3e5))", "crash"),
                              ("while true do end", "instructions|script-timeout"),
                              (self.PATTERN, "script-timeout")]:
            self.assertEqual([client("EVAL", "return 1", 0) for client in clients], [1] * 9)
            cluster.pause(1)  # so that they go to the worker together
            for n, client in enumerate(clients):
                client.send("EVAL", guilty if n == 4 else f"return {n}", 0)
            cluster.resume(1)
            replies = [client.read() for client in clients]
            self.assertError(replies.pop(4), cause)
            self.assertEqual(replies, [0, 1, 2, 3, 5, 6, 7, 8])

    def test_no_script_leaves_a_trace_for_the_next(self):
        self.start(size=1)
        client = self.client()
        probe = """return {('ab'):len(), tostring(1), redis.LOG_WARNING, #table, math.floor(1.5),
            type(coroutine.wrap), type(getmetatable(redis)), (pcall(function() return left end)),
            (pcall(function() left = 1 end)), #KEYS, collectgarbage('setpause', 200)}"""
        expected = client("EVAL", probe, 0)
        self.assertEqual(expected[:5], [2, b"1", 3, 0, 1])
        for script in [
            "string.len = nil", "rawset(_G, 'left', 1)", "tostring = type", "redis.LOG_WARNING = 0",
            "table.insert(table, 1)", "setmetatable(redis, {})", "setmetatable(_G, nil) left = 1",
            "getmetatable('').__index = {}", "getmetatable('').__index.len = nil",
            "getmetatable(_G).__newindex = nil", "_G.math.floor = math.ceil", "KEYS[1] = 'left'",
            "for _, t in pairs(_G) do if type(t) == 'table' then t.wrap = nil end end",
            "coroutine.wrap(function() math.floor = nil end)()", "redis = nil error()",
            "collectgarbage('setpause', 100)", "local m = math m.floor = nil error()",
        ]:
            for _ in "compiled", "cached":
                client("EVAL", script, 0)
                self.assertEqual(client("EVAL", probe, 0), expected, script)
        self.assertError(client("EVAL", "\nreturn left", 0), "user_script:2: Script attempted")

    def test_a_script_that_no_hook_can_stop_holds_up_no_one(self):
        cluster = self.start(script_timeout="7s")  # over two failure timeouts
        stuck, other = self.client(cluster.leader()), self.client(cluster.leader())
        terms = [cluster.info(replica)["term"] for replica in cluster.ids]
        stuck.send("EVAL", WRITE_FIRST + self.PATTERN, 0)
        until(lambda: other.info()["scripts"] == 1, "it runs")
        self.assertEqual(other("EVAL", "return redis.call('incr', 'n')", 0), 1)
        self.assertEqual(select.select([stuck.socket], [], [], 0)[0], [])
        self.assertError(stuck.read(), "^ERR .*script-timeout")
        self.assertIsNone(other("GET", "victim"))
        self.assertEqual([cluster.info(replica)["term"] for replica in cluster.ids], terms)

    def test_a_script_that_outlasts_the_commands_deadline_may_be_retried(self):
        self.start(size=1, command_timeout="300ms")
        self.assertError(self.client()("EVAL", self.PATTERN, 0), "^TRYAGAIN refused: .*deadline")

    def test_a_replica_stops_cleanly_with_scripts_running_and_waiting(self):
        cluster = self.start(size=1)
        for _ in range(3):
            self.client().send("EVAL", self.PATTERN, 1, "same gate")
        until(lambda: cluster.info(1)["scripts"] == 1, "the first runs")

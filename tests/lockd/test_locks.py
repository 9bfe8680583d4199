"""The LOCK commands, at every replica and under each kind of protocol."""
import socket
import time

from harness import LONG, Case, until


class RaftStar(Case):
    shared = {"protocol": "raft-star"}

    def test_redis_cli_drives_every_command_at_every_replica(self):
        last = 0
        for here in self.cluster.ids:
            there = here % 3 + 1
            token = int(self.redis_cli(here, "LOCK.ACQUIRE", "cli", "a", LONG))
            self.assertGreater(token, last)
            self.assertEqual(self.redis_cli(there, "lock.acquire", "cli", "b", 9, "wait", 20), "")
            self.assertEqual(self.redis_cli(there, "LOCK.CHECK", "cli", token), "1")
            self.assertEqual(self.redis_cli(there, "LOCK.RENEW", "cli", "b", LONG), "0")
            self.assertEqual(self.redis_cli(there, "LOCK.RENEW", "cli", "a", LONG), "1")
            self.assertRegex(self.redis_cli(here, "-3", "LOCK.INFO", "cli"),
                             rf"^holders a\nmode exclusive\ntoken {token}\nttl_ms \d+\nwaiters 0$")
            self.assertEqual(self.redis_cli(there, "LOCK.RELEASE", "cli", "b"), "0")
            self.assertEqual(self.redis_cli(there, "LOCK.RELEASE", "cli", "a"), "1")
            self.assertEqual(self.redis_cli(here, "LOCK.CHECK", "cli", token), "0")
            last = int(self.redis_cli(here, "LOCK.ACQUIRE", "cli", "c", LONG, "SHARED"))
            self.assertEqual(self.redis_cli(there, "LOCK.RELEASE", "cli", "c"), "1")
            self.assertRegex(self.redis_cli(here, "INFO"), "ringstar_role:(leader|follower)")

    def test_tokens_start_from_the_founding_time_and_fit_a_double(self):
        token = self.client()("LOCK.ACQUIRE", "epoch", "a", LONG)
        self.assertAlmostEqual(token / 1e6, time.time(), delta=3600)
        self.assertLess(token, 2**53)

    def test_waiters_are_served_in_order_of_arrival(self):
        holder = self.client()
        token = holder("LOCK.ACQUIRE", "line", "first", LONG)
        waiters = [self.enqueue(n % 3 + 1, "line", n) for n in range(6)]
        self.assertIsNone(holder("LOCK.ACQUIRE", "line", "pushy", LONG))
        previous = "first"
        for owner, waiter in enumerate(waiters):
            self.assertEqual(holder("LOCK.RELEASE", "line", previous), 1)
            self.assertEqual(holder.lock_info("line")["holders"], [b"%d" % owner])
            granted = waiter.read()
            self.assertGreater(granted, token)
            previous, token = owner, granted

    def test_shared_holders_do_not_starve_an_exclusive_waiter(self):
        client = self.client()
        tokens = [client("LOCK.ACQUIRE", "rw", owner, LONG, "SHARED") for owner in "ab"]
        self.assertEqual([client("LOCK.CHECK", "rw", token) for token in tokens], [1, 1])
        writer = self.enqueue(2, "rw", "writer")
        self.assertIsNone(client("LOCK.ACQUIRE", "rw", "c", LONG, "SHARED"))
        readers = [self.enqueue(3, "rw", owner, "SHARED") for owner in "de"]
        client("LOCK.RELEASE", "rw", "a")
        self.assertEqual(client.lock_info("rw")["holders"], [b"b"])
        client("LOCK.RELEASE", "rw", "b")
        tokens.append(writer.read())
        self.assertEqual(client.lock_info("rw")["holders"], [b"writer"])
        client("LOCK.RELEASE", "rw", "writer")
        tokens += [reader.read() for reader in readers]
        self.assertEqual(tokens, sorted(set(tokens)))
        self.assertError(client("LOCK.ACQUIRE", "rw", "d", LONG), "^ERR .*other mode")

    def test_a_lock_expires_but_never_early(self):
        for replica in self.cluster.ids:
            client, name = self.client(replica), f"brief{replica}"
            asked = time.monotonic()
            token = client("LOCK.ACQUIRE", name, "a", 150)
            self.assertGreater(client("LOCK.ACQUIRE", name, "b", LONG, "WAIT", LONG), token)
            self.assertGreaterEqual(time.monotonic() - asked, 0.15)
            self.assertEqual(client("LOCK.RENEW", name, "a", LONG), 0)

    def test_a_ttl_counts_from_the_grant(self):
        client = self.client()
        client("LOCK.ACQUIRE", "late", "a", LONG)
        waiter = self.enqueue(2, "late", "b")
        time.sleep(0.3)
        released = time.monotonic()
        client("LOCK.RELEASE", "late", "a")
        waiter.read()
        left = waiter.lock_info("late")["ttl_ms"]
        self.assertGreaterEqual(left, LONG - (time.monotonic() - released) * 1000 - 2)

    def test_a_waiter_that_gave_up_is_not_granted(self):
        client = self.client()
        client("LOCK.ACQUIRE", "gone", "a", LONG)
        self.assertIsNone(self.client(2)("LOCK.ACQUIRE", "gone", "timed-out", LONG, "WAIT", 30))
        self.enqueue(3, "gone", "hung-up").close()
        self.await_waiters(client, "gone", 0)
        half_closed = self.enqueue(2, "gone", "half-closed")
        half_closed.socket.shutdown(socket.SHUT_WR)
        self.assertError(half_closed.read(), "^UNKNOWN ")
        self.await_waiters(client, "gone", 0)
        client("LOCK.RELEASE", "gone", "a")
        self.assertEqual(client.lock_info("gone")["mode"], b"free")

    def test_a_grant_that_races_a_hang_up_is_given_back(self):
        client, home = self.client(self.cluster.leader()), self.cluster.followers()[0]
        client("LOCK.ACQUIRE", "race", "a", LONG)
        waiter = self.enqueue(home, "race", "b")
        self.cluster.pause(home)
        waiter.close()
        client("LOCK.RELEASE", "race", "a")
        self.assertEqual(client.lock_info("race")["holders"], [b"b"])
        self.cluster.resume(home)
        until(lambda: client.lock_info("race")["mode"] == b"free", "the grant is undone")
        self.cluster.await_health()

    def test_a_retry_after_a_lost_reply_finds_its_own_lock(self):
        other = self.client(3)
        with self.cluster.client(2) as first:
            first.send("LOCK.ACQUIRE", "retry", "a", LONG, "WAIT", LONG)
            token = until(lambda: other.lock_info("retry")["token"], "it is granted")
        self.assertEqual(other("LOCK.ACQUIRE", "retry", "a", LONG, "WAIT", LONG), token)

    def test_a_waiter_that_retries_keeps_its_place(self):
        client = self.client()
        client("LOCK.ACQUIRE", "place", "a", LONG)
        stale = self.enqueue(2, "place", "b")
        self.enqueue(1, "place", "c")
        fresh = self.client(3)
        fresh.send("LOCK.ACQUIRE", "place", "b", LONG, "WAIT", LONG)
        self.assertError(stale.read(), "^UNKNOWN .*taken over")
        stale.close()
        client("LOCK.RELEASE", "place", "a")
        self.assertEqual(client("LOCK.CHECK", "place", fresh.read()), 1)

    def test_a_request_left_at_a_stalled_replica_does_not_disturb_the_retry(self):
        leader, home = self.cluster.leader(), self.cluster.followers()[0]
        client, stale = self.client(leader), [self.client(home), self.client(home)]
        client("LOCK.ACQUIRE", "stall", "a", LONG)
        self.assertEqual([left("PING") for left in stale], ["PONG"] * 2)
        self.cluster.pause(home)
        for left, name in zip(stale, ["stall", "unwanted"]):
            left.send("LOCK.ACQUIRE", name, "b", LONG, "WAIT", LONG)
            left.socket.shutdown(socket.SHUT_WR)
        retry = self.enqueue(leader, "stall", "b")
        self.cluster.resume(home)
        for left in stale:
            self.assertError(left.read(), "^TRYAGAIN refused")
        self.assertEqual(client.lock_info("unwanted")["mode"], b"free")
        client("LOCK.RELEASE", "stall", "a")
        self.assertEqual(client("LOCK.CHECK", "stall", retry.read()), 1)
        self.cluster.await_health()

    def test_pipelined_commands_take_effect_and_reply_in_order(self):
        commands, expected = [], []
        for n in range(300):
            commands += [("SET", "order", n), ("GET", "order"), ("ECHO", n), ("GET", "order")]
            expected += ["OK"] + [b"%d" % n] * 3
        self.assertEqual(self.client(2).pipeline(commands), expected)

    def test_locks_and_strings_do_not_share_names(self):
        client = self.client()
        token = client("LOCK.ACQUIRE", "both", "a", LONG)
        self.assertEqual(client("DEL", "both"), 0)
        self.assertEqual(client("LOCK.CHECK", "both", token), 1)

    def test_bad_arguments_are_named(self):
        client = self.client()
        for words, cause in [(("n", "o"), "number of arguments"), (("n", "o", 0), "TTL"),
                             (("n", "o", "1.5"), "TTL"), (("n", "o", 2**63 - 1), "TTL"),
                             (("", "o", 1), "name"), (("n" * 4097, "o", 1), "name"),
                             (("n", "o" * 1025, 1), "owner"), (("n", "o", 1, "WAIT"), "syntax"),
                             (("n", "o", 1, "WAIT", -1), "WAIT"), (("n", "o", 1, "X"), "syntax")]:
            self.assertError(client("LOCK.ACQUIRE", *words), f"^ERR .*{cause}")
        self.assertError(client("LOCK.CHECK", "n", "x"), "^ERR .*token")
        self.assertEqual(client("LOCK.CHECK", "n", 0), 0)


class Mencius(RaftStar):
    shared = {"protocol": "mencius", "reads": "quorum-lease"}


class ParallelRaft(RaftStar):
    shared = {"protocol": "parallel-raft"}


class ParallelRaftSe(RaftStar):
    shared = {"protocol": "parallel-raft-se"}

"""Locks, queues, tokens and TTLs survive snapshots, taken while commands go on."""
from harness import LONG, Case, answered, until

FILLER = b"x" * 4096
# A key of each type, in a database of its own, and how to read it back.
COLLECTIONS = [(("HSET", "h", "f", "", "", "v"), ("HGETALL", "h"), [b"", b"v", b"f", b""]),
               (("RPUSH", "l", "b", "a", "b"), ("LRANGE", "l", 0, -1), [b"b", b"a", b"b"]),
               (("SADD", "s", "m", "a"), ("SMEMBERS", "s"), [b"a", b"m"]),
               (("ZADD", "z", "-inf", "z", 1.5, "a"), ("ZRANGE", "z", 0, -1, "WITHSCORES"),
                [b"z", b"-inf", b"a", b"1.5"])]


class Snapshots(Case):
    def churn(self, client, done):
        """Counts in 200 keys amid bulk writes, until `done`. Returns the rounds."""
        commands = [words for n in range(200) for words in (("INCR", n), ("SET", "pad", FILLER))]
        rounds = []

        def one_round():
            rounds.append(client.pipeline(commands))
            self.assertEqual(rounds[-1], [len(rounds), "OK"] * 200)
            return done(len(rounds))

        until(one_round, "enough is written")
        return len(rounds)

    def fill(self, client):
        client.pipeline([("SELECT", 15), *(write for write, _, _ in COLLECTIONS),
                         ("PEXPIRE", "z", LONG), ("SELECT", 0)])

    def assertFilled(self, client):
        client("SELECT", 15)
        for _, read, expected in COLLECTIONS:
            self.assertEqual(client(*read), expected)
        self.assertTrue(LONG / 2 < client("PTTL", "z") <= LONG + 1)
        client("SELECT", 0)

    def assertCounts(self, client, rounds):
        self.assertEqual(client("MGET", *range(200)), [b"%d" % rounds] * 200)

    def test_a_restart_from_checkpoints_keeps_everything(self):
        for protocol in "raft-star", "mencius":
            with self.subTest(protocol):
                self.restart_from_checkpoints(protocol)

    def restart_from_checkpoints(self, protocol):
        cluster = self.start(disk=True, protocol=protocol, checkpoint_bytes="1MiB")
        client = self.client()
        tokens = [client("LOCK.ACQUIRE", "held", owner, LONG, "SHARED") for owner in "ab"]
        dropped = client("LOCK.ACQUIRE", "dropped", "a", LONG)
        client("LOCK.RELEASE", "dropped", "a")
        client("SET", "mortal", 1, "PX", LONG)
        self.fill(client)
        self.enqueue(2, "held", "next")
        rounds = self.churn(client, lambda _: client.info()["checkpoints"] >= 2)
        for replica in cluster.ids:
            cluster.stop(replica)
        for replica in 1, 3:  # the waiter's own replica would take it out of the queue
            cluster.start(replica)
        cluster.await_health()
        self.assertEqual(answered(cluster, 1, "LOCK.INFO", "held")[-1], 1)
        cluster.start(2)
        cluster.await_health()

        for replica in cluster.ids:
            client = self.client(replica)
            self.assertCounts(client, rounds)
            self.assertFilled(client)
            self.assertEqual([client("LOCK.CHECK", "held", token) for token in tokens], [1, 1])
            self.assertTrue(LONG / 2 < client("PTTL", "mortal") <= LONG + 1)
        self.assertGreater(client("LOCK.ACQUIRE", "dropped", "b", LONG), dropped)

    def test_blocked_clients_learn_of_what_came_in_a_snapshot(self):
        cluster = self.start(log_bytes="4MiB")
        client, laggard = self.client(cluster.leader()), cluster.followers()[0]
        client("LOCK.ACQUIRE", "job", "a", LONG)
        waiter = self.enqueue(laggard, "job", "b")
        popper, listener = self.client(laggard), self.client(laggard)
        listener("SUBSCRIBE", "news")
        popper.send("BLPOP", "jobs", 0)
        until(lambda: cluster.info(laggard)["blocked_clients"] == 2, "both are blocked")
        cluster.pause(laggard)
        self.churn_past_release(client)
        cluster.resume(laggard)
        self.assertEqual(popper.read(), [b"jobs", b"one"])
        self.assertRaises(ConnectionError, listener.read)  # it may have missed messages
        self.assertEqual(client("LOCK.CHECK", "job", waiter.read()), 1)
        self.assertGreater(waiter.info()["snapshots_installed"], 0)
        self.assertCounts(waiter, 20)
        self.assertFilled(waiter)

    def churn_past_release(self, client):
        """The release comes after the laggard's ring is full, and then leaves the log."""
        def step(rounds):
            if rounds == 3:
                self.assertEqual(client("LOCK.RELEASE", "job", "a"), 1)
                client("RPUSH", "jobs", "one")
                self.fill(client)
            return rounds == 20

        self.churn(client, step)

"""Locks, queues, tokens and TTLs survive snapshots, taken while commands go on."""
from harness import LONG, Case, until

FILLER = b"x" * 4096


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
        self.enqueue(2, "held", "next")
        rounds = self.churn(client, lambda _: client.info()["checkpoints"] >= 2)
        for replica in cluster.ids:
            cluster.stop(replica)
        for replica in cluster.ids:
            cluster.start(replica)
        cluster.await_health()

        for replica in cluster.ids:
            client = self.client(replica)
            self.assertCounts(client, rounds)
            self.assertEqual([client("LOCK.CHECK", "held", token) for token in tokens], [1, 1])
            self.assertTrue(LONG / 2 < client("PTTL", "mortal") <= LONG + 1)
        self.assertGreater(client("LOCK.ACQUIRE", "dropped", "b", LONG), dropped)
        client.pipeline([("LOCK.RELEASE", "held", owner) for owner in "ab"])
        self.assertEqual(client.lock_info("held")["holders"], [b"next"])

    def test_a_waiter_learns_of_a_grant_that_came_in_a_snapshot(self):
        cluster = self.start(log_bytes="4MiB")
        client, laggard = self.client(cluster.leader()), cluster.followers()[0]
        client("LOCK.ACQUIRE", "job", "a", LONG)
        waiter = self.enqueue(laggard, "job", "b")
        cluster.pause(laggard)
        self.churn_past_release(client)
        cluster.resume(laggard)
        self.assertEqual(client("LOCK.CHECK", "job", waiter.read()), 1)
        self.assertGreater(waiter.info()["snapshots_installed"], 0)
        self.assertCounts(waiter, 20)

    def churn_past_release(self, client):
        """The release comes after the laggard's ring is full, and then leaves the log."""
        def step(rounds):
            if rounds == 3:
                self.assertEqual(client("LOCK.RELEASE", "job", "a"), 1)
            return rounds == 20

        self.churn(client, step)

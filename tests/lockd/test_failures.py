"""Single failures, each of a kind that has broken some lock service."""
import itertools
import shutil
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

from harness import LONG, Case, answered, ringstar, until

RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Failures(Case):
    def test_a_stalled_leader_does_not_revoke_a_renewed_lock(self):
        cluster = self.start(failure_timeout="700ms")
        old, others = cluster.roles()
        stalled, client = self.client(old), self.client(others[0])
        token = stalled("LOCK.ACQUIRE", "job", "a", 4000)
        runs_out = time.monotonic() + 4
        cluster.pause(old)
        cluster.leader(among=others)
        until(lambda: client("LOCK.RENEW", "job", "a", LONG) == 1, "the renewal applies")
        time.sleep(max(0, runs_out - time.monotonic()) + 0.1)
        stalled.send("LOCK.ACQUIRE", "job", "thief", LONG)  # carries the stale expiry
        cluster.resume(old)
        self.assertNotIsInstance(stalled.read(), int)
        until(lambda: stalled("LOCK.ACQUIRE", "job", "thief", LONG) is None, "it serves again")
        self.assertEqual(stalled("LOCK.CHECK", "job", token), 1)

    def test_repeated_elections_do_not_keep_an_abandoned_lock_alive(self):
        cluster = self.start()
        client = self.client()

        def elect_and_look():
            client("RINGSTAR.TRANSFER", cluster.followers()[0])
            return client.info()["locks"] == 0  # INFO carries no expiry, as a command would

        def expires_amid_elections():
            self.assertIsInstance(client("LOCK.ACQUIRE", "job", "crashed", 1000), int)
            first_term = client.info()["term"]
            until(elect_and_look, "the lock expires")
            return client.info()["term"] > first_term + 1

        until(expires_amid_elections, "two elections fit in a TTL")

    def test_a_wait_expires_though_its_replica_has_died(self):
        cluster = self.start()
        client, home = self.client(cluster.leader()), cluster.followers()[0]
        client("LOCK.ACQUIRE", "job", "a", LONG)
        applied = client.info()["applied_index"]
        self.client(home).send("LOCK.ACQUIRE", "job", "b", LONG, "WAIT", 1500)
        until(lambda: client.info()["applied_index"] > applied, "it waits")
        cluster.stop(home)
        until(lambda: client.info()["waiters"] == 0, "the wait expires")
        client("LOCK.RELEASE", "job", "a")
        self.assertEqual(client.lock_info("job")["mode"], b"free")

    def test_a_forwarded_reply_never_reaches_the_wrong_client(self):
        cluster = self.start(failure_timeout="20s")
        leader, (home, _) = cluster.roles()
        observer = self.client(home)
        observer("SET", "secret", "for the first client")
        cluster.pause(leader)
        for _ in range(20):
            with cluster.client(home) as leaver:
                commands = observer.info()["commands"]
                leaver.send("SET", "secret", "x", "NX", "GET")
                looks = itertools.count(1)  # each is a command too
                until(lambda: observer.info()["commands"] > commands + next(looks), "it is read")
                leaver.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
        until(lambda: observer.info()["clients"] == 1, "their descriptors are free again")
        heirs = [self.client(home) for _ in range(20)]
        for n, heir in enumerate(heirs):
            heir.send("INCRBY", f"own{n}", n)
        cluster.resume(leader)
        for n, heir in enumerate(heirs):
            self.assertEqual([heir.read(), heir("PING")], [n, "PONG"])

    def test_a_command_reported_as_refused_never_takes_effect(self):
        cluster = self.start(failure_timeout="700ms", command_timeout="200ms", commit="ack")
        lonely, others = cluster.roles()
        client = self.client(lonely)
        for replica in others:
            cluster.pause(replica)
        replies = []

        def refused_thrice():
            replies.append(client("LOCK.ACQUIRE", len(replies), "a", LONG))
            self.assertError(replies[-1], "^(TRYAGAIN refused|UNKNOWN it may or may not take "
                                          "effect): (?!.*may not)")
            return sum(reply.startswith("TRYAGAIN") for reply in replies) == 3

        until(refused_thrice, "commands are refused")
        self.assertError(client("GET", "x"), "^TRYAGAIN refused: .")
        for replica in others:
            cluster.resume(replica)
        until(lambda: client("SET", "x", 1) == "OK", "service returns")
        for name, reply in enumerate(replies):
            if reply.startswith("TRYAGAIN"):
                self.assertEqual(until(lambda: client.lock_info(name), "reads work")["mode"],
                                 b"free")

    def test_a_failed_watch_does_not_let_its_transaction_run(self):
        cluster = self.start(size=1)
        client = self.client()
        self.assertError(client("WATCH", *(f"{n:0200}" for n in range(2000))), "^ERR .*watched")
        self.assertIsNone(client.pipeline([("MULTI",), ("SET", "k", 1), ("EXEC",)])[-1])
        self.assertEqual(cluster.info(1)["strings"], 0)

    def test_tokens_rise_across_a_new_founding(self):
        cluster = self.start(size=1)
        token = self.client()("LOCK.ACQUIRE", "job", "a", LONG)
        cluster.stop(1)
        cluster.start(1)
        cluster.await_health()
        self.assertGreater(self.client()("LOCK.ACQUIRE", "job", "b", LONG), token)

    def test_sigterm_hands_over_and_answers_waiters(self):
        for protocol in "raft-star", "mencius":
            with self.subTest(protocol):
                cluster = self.start(protocol=protocol, failure_timeout="30s")
                leader, client = cluster.leader(), self.client(cluster.followers()[0])
                token = client("LOCK.ACQUIRE", "job", "a", LONG)
                waiter = self.enqueue(leader, "job", "b")
                cluster.stop(leader, signal.SIGTERM)
                self.assertError(waiter.read(), "^UNKNOWN ")
                self.assertNotIn("could not hand over", cluster.log(leader))
                self.assertEqual(client("LOCK.CHECK", "job", token), 1)
                self.assertEqual(client.lock_info("job")["waiters"], 0)

    def test_recover_goes_on_from_one_survivor_with_higher_tokens(self):
        cluster = self.start(disk=True, failure_timeout="700ms")
        client, survivor = self.client(cluster.leader()), cluster.followers()[0]
        recover = ("recover", "--server", cluster.servers([survivor]))
        self.assertIn("--accept-data-loss", ringstar(*recover).stderr)
        first = client("LOCK.ACQUIRE", "refusal", "a", LONG)
        self.assertEqual(client("LOCK.RELEASE", "refusal", "a"), 1)
        self.assertIn("has a leader", ringstar(*recover, "--accept-data-loss").stderr)
        self.assertEqual(client("LOCK.ACQUIRE", "refusal", "b", LONG), first + 1)
        self.assertEqual(self.client(survivor)("SET", "kept", 1), "OK")
        cluster.stop(survivor)
        lost_token = client("LOCK.ACQUIRE", "job", "a", LONG)
        lost = list(cluster.processes)
        for replica in lost:
            cluster.stop(replica)
            shutil.rmtree(cluster.path(str(replica)))
        cluster.start(survivor, command_timeout="200ms")  # a recovery first waits for that long
        until(lambda: cluster.info(survivor), "the survivor listens")
        with ThreadPoolExecutor() as pool:
            recovery = pool.submit(ringstar, *recover, "--accept-data-loss")
            first_token = answered(cluster, survivor, "LOCK.ACQUIRE", "job", "b", LONG)
        self.assertEqual(recovery.result().returncode, 0, recovery.result().stderr)
        self.assertGreater(first_token, lost_token)
        for replica in lost:
            cluster.start(replica)
        cluster.await_health()
        client = self.client(lost[0])
        self.assertEqual(client("GET", "kept"), b"1")
        self.assertGreater(client("LOCK.ACQUIRE", "job", "b", LONG), lost_token)

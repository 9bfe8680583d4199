"""The lock service is upgraded, and turned back, while clients use it."""

import os
import signal
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor

from harness import LONG, RINGSTAR, Case, ringstar, until
from resp import PATIENCE, Error

OLD = os.path.abspath(os.path.join(os.environ["RINGSTAR_OLD"], "ringstar"))
PADDING = "x" * 4096  # so that checkpoints come soon


class Writer:
    """Sets one new key after another at one replica, and keeps those that were acknowledged."""

    def __init__(self, cluster, replica):
        self.cluster = cluster
        self.replica = replica
        self.keys = []
        self.tried = 0

    def run(self, stop):
        while not stop.wait(0.01):
            try:
                with self.cluster.client(self.replica) as client:
                    while not stop.wait(0.002):
                        self.write(client)
            except OSError:
                pass  # its replica is being restarted

    def write(self, client):
        self.tried += 1
        key = f"{self.replica}-{self.tried}"
        replies = client.pipeline([("SET", key, key), ("SET", "padding", PADDING)])
        for reply in replies:
            assert not isinstance(reply, Error) or reply.startswith(("TRYAGAIN", "UNKNOWN")), reply
        if replies[0] == "OK":
            self.keys.append(key)


class Service(Case):
    def switch(self, replica, program):
        self.cluster.stop(replica, signal.SIGTERM)
        self.cluster.program = program
        self.cluster.start(replica)
        self.cluster.await_health()
        goals = [(writer, len(writer.keys) + 100) for writer in self.writers]
        until(lambda: all(len(writer.keys) >= goal for writer, goal in goals), "writes go on")

    def settled(self, replica, *words):
        """The reply to a command that is safe to repeat."""
        with self.cluster.client(replica) as client:
            return until(lambda: [reply for reply in [client(*words)]
                                  if not isinstance(reply, Error)], f"{words} is answered")[0]

    def use_every_replica(self, step):
        """Guards and expiries name versions, which both releases must count alike."""
        for replica in self.cluster.ids:
            name = f"used {step} {replica}"
            for words in [("SET", name, 1, "PX", LONG), ("PERSIST", name), ("PEXPIRE", name, LONG),
                          ("EVAL", "return redis.call('set', KEYS[1], 2, 'GET')", 1, name),
                          ("SET", "brief", 1, "PX", 1), ("LOCK.ACQUIRE", "brief", replica, 1)]:
                self.settled(replica, *words)
            for reader in self.cluster.ids:
                self.assertEqual(self.settled(reader, "MGET", name, "none"), [b"2", None])
        for replica in self.cluster.ids:
            until(lambda: self.settled(replica, "GET", "brief") is None
                  and self.settled(replica, "LOCK.INFO", "brief")[3] == b"free", "they expire")

    def upgrades(self, **settings):
        cluster = self.start(disk=True, program=OLD, transport="tcp", checkpoint_bytes="1MiB",
                             failure_timeout="1s", **settings)
        held = self.settled(1, "LOCK.ACQUIRE", "held", "alice", LONG)
        tokens = []
        self.writers = [Writer(cluster, replica) for replica in cluster.ids]
        stop = threading.Event()
        with ThreadPoolExecutor(len(self.writers)) as pool:
            runs = [pool.submit(writer.run, stop) for writer in self.writers]
            try:
                for step, (replica, program) in enumerate(
                        [(1, RINGSTAR), (2, RINGSTAR), (1, OLD), (1, RINGSTAR), (3, RINGSTAR)]):
                    self.switch(replica, program)
                    if replica != 3:
                        self.assertEqual(cluster.info(2 if step else 1)["wire_version"], 1)
                    self.assertEqual(self.settled(replica, "LOCK.CHECK", "held", held), 1)
                    tokens.append(self.settled(replica, "LOCK.ACQUIRE", "passed", step, LONG))
                    self.settled(replica, "LOCK.RELEASE", "passed", step)
                    self.use_every_replica(step)
                    if step < 4:
                        self.assertError(self.client(2 if step else 1)("SADD", "new", 1),
                                         "^ERR refused: .*0.2.0 or later on every member")
            finally:
                stop.set()
                for run in runs:
                    run.result()
        self.assertEqual(tokens, sorted(set(tokens)))
        self.settled(1, "SADD", "new", 1)
        for replica in cluster.ids:
            cluster.restart(replica)
            self.assertEqual(self.settled(replica, "SCARD", "new"), 1)
            self.assertEqual(self.settled(replica, "LOCK.CHECK", "held", held), 1)
        keys = [key for writer in self.writers for key in writer.keys]
        for replica in cluster.ids:
            self.assertEqual(self.client(replica).pipeline([("GET", key) for key in keys]),
                             [key.encode() for key in keys])
        self.refuses_the_way_back()

    def refuses_the_way_back(self):
        cluster = self.cluster
        until(lambda: all(cluster.info(i)["wire_version"] == 2 for i in cluster.ids),
              "the cluster takes up the new version")
        status = ringstar("status", "--server", cluster.servers([1])).stdout
        release = ringstar("--version").stdout.split()[-1]
        self.assertEqual([line.split()[-1] for line in status.splitlines()[-3:]], [release] * 3)
        self.settled(1, "SET", "after", "the upgrade")
        cluster.stop(1, signal.SIGTERM)
        cluster.program = OLD
        cluster.start(1)
        self.assertNotEqual(cluster.processes.pop(1).wait(PATIENCE), 0)
        self.assertRegex(cluster.log(1), "format 2.*upgrade")

    def test_raft_star_keeps_its_locks_and_keys(self):
        self.upgrades()

    def test_mencius_keeps_its_locks_and_keys(self):
        self.upgrades(protocol="mencius")


if __name__ == "__main__":
    unittest.main()

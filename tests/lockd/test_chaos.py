"""Clients contend for one lock while replicas are killed and stalled at random."""
import contextlib
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import redis

from harness import LONG, SOAK, Case, until
from resp import Error

FAULTS = 40 if SOAK else 3
SEED = int(os.environ.get("SEED", 1))


class Resource:
    """What the lock guards: a counter that takes two steps to increment, and checks tokens."""

    def __init__(self):
        self.mutex = threading.Lock()
        self.inside = 0
        self.token = 0
        self.counter = 0
        self.holds = 0
        self.violations = []

    def __enter__(self):
        with self.mutex:
            self.inside += 1
            self.holds += 1
            if self.inside > 1:
                self.violations.append("two holds overlap")

    def __exit__(self, *_):
        with self.mutex:
            self.inside -= 1

    def increment(self, token):
        if token <= self.token:
            self.violations.append(f"token {token} after {self.token}")
        self.token, value = token, self.counter
        time.sleep(0.001)
        self.counter = value + 1


class Promises:
    """A lock that is never released, and until when each of its tokens was promised to last."""

    TTL_MS = 1500

    def __init__(self):
        self.granted = {}
        self.promised = []

    def ask(self, call):
        asked = time.monotonic()
        if token := call("LOCK.ACQUIRE", "timed", os.urandom(8).hex(), self.TTL_MS):
            self.granted[token] = time.monotonic()
            self.promised.append((token, asked + self.TTL_MS / 1000))
        asked = time.monotonic()
        info = call("LOCK.INFO", "timed")
        self.promised.append((info[5], asked + (info[7] - 200) / 1000))

    def broken(self):
        """A grant that no client heard of may be undone."""
        tokens = sorted(self.granted)
        passed_on = {token: self.granted[heir] for token, heir in zip(tokens, tokens[1:])}
        assert passed_on, "the lock never expired"
        return [f"{token} went {end - passed_on[token]:.3f} s early"
                for token, end in self.promised if passed_on.get(token, end) < end]


class Roamer:
    """Repeats a command at random replicas, or at `home`, until one answers it."""

    def __init__(self, cluster, seed, home=None):
        self.ids = [home] if home else cluster.ids
        self.cluster = cluster
        self.random = random.Random(seed)
        self.client = None

    def close(self):
        if self.client:
            self.client.close()
        self.client = None

    def attempt(self, words):
        self.client = self.client or self.cluster.client(self.random.choice(self.ids))
        try:
            reply = self.client(*words)
        except OSError:
            reply = Error("UNKNOWN")
        if not isinstance(reply, Error):
            return [reply]
        assert reply.startswith(("TRYAGAIN", "UNKNOWN")), reply
        self.close()
        return None

    def __call__(self, *words):
        return until(lambda: self.attempt(words), f"{words} is answered")[0]


class Chaos(Case):
    def run_faults(self, worker, clients, faults):
        resource, done, chance = Resource(), threading.Event(), random.Random(SEED)
        with ThreadPoolExecutor(clients) as pool:
            futures = [pool.submit(worker, n, resource, done) for n in range(clients)]
            try:
                for n in range(FAULTS):
                    self.await_progress(resource, futures)
                    victim = self.cluster.leader() if n % 3 < 2 else chance.choice(self.cluster.ids)
                    faults[n % len(faults)](victim, chance)
                    self.cluster.await_health()
                self.await_progress(resource, futures)
            finally:
                done.set()
        for future in futures:
            future.result()
        self.assertEqual(resource.violations, [])
        if SOAK:
            print(f"\nmeasured: {resource.holds} holds through {FAULTS} faults")
        return resource

    def await_progress(self, resource, futures):
        goal = resource.holds + 30
        until(lambda: resource.holds >= goal or any(f.done() for f in futures), "the lock moves")

    def kill(self, victim, chance):
        self.cluster.stop(victim)
        time.sleep(chance.uniform(0, 0.3))
        self.cluster.start(victim)

    def stall(self, victim, chance):
        self.cluster.pause(victim)
        time.sleep(chance.uniform(0.3, 1.8))
        self.cluster.resume(victim)

    def take_fenced_locks(self, n, resource, done):
        """An owner's name serves once, since a command of unknown outcome may apply late. Such a
        late acquisition has no client, so its TTL is short; a real one is renewed before use."""
        call = Roamer(self.cluster, SEED * 100 + n)
        attempts = 0
        while not done.is_set():
            attempts += 1
            owner = f"{n}-{attempts}"
            token = call("LOCK.ACQUIRE", "job", owner, 500, "WAIT", 1000)
            if token and call("LOCK.RENEW", "job", owner, 10000):
                if call("LOCK.CHECK", "job", token):
                    with resource:
                        resource.increment(token)
                call("LOCK.RELEASE", "job", owner)
        call.close()

    def write_large_values(self, n, done):
        with contextlib.closing(Roamer(self.cluster, n, home=n % 3 + 1)) as call:
            while not done.wait(0.03):
                call("SET", f"large{n}", "x" * 300_000)

    def check_fenced_locks(self, large=False, **settings):
        def work(n, resource, done):
            if large and n >= 20:
                return self.write_large_values(n, done)
            if n >= 6:
                return self.take_fenced_locks(n, resource, done)
            with contextlib.closing(Roamer(self.cluster, n, home=n % 3 + 1)) as call:
                while not done.wait(0.02) or len(promises.granted) < 2:
                    promises.ask(call)

        self.start(failure_timeout="700ms", command_timeout="1s", **settings)
        promises = Promises()
        resource = self.run_faults(work, 22, [self.kill, self.stall])
        self.assertEqual(promises.broken(), [])
        self.assertEqual(resource.counter, resource.holds)

    def test_locks_under_raft_star_on_disk(self):
        self.check_fenced_locks(disk=True, reads="quorum-lease")

    def test_locks_under_mencius_in_memory(self):
        self.check_fenced_locks(protocol="mencius")

    def test_locks_among_large_values_under_parallel_raft(self):
        for protocol in ["parallel-raft"] + ["parallel-raft-se"] * SOAK:
            self.check_fenced_locks(large=True, protocol=protocol)
            self.doCleanups()

    def take_redis_py_locks(self, n, resource, done):
        """Each stays with its replica, and tries again as an application would."""
        def persist(step):
            def attempt():
                try:
                    return [step()]
                except redis.exceptions.LockNotOwnedError:
                    return [None]  # an earlier try, of unknown outcome, released it
                except (redis.ConnectionError, redis.ResponseError):
                    return None
            return until(attempt, "redis-py gets an answer")[0]

        def release():
            lock.local.token = token
            lock.release()

        with redis.Redis(port=self.cluster.port(n % 3 + 1), host="127.0.0.1") as client:
            lock = client.lock("job", timeout=LONG / 1000, sleep=0.005, blocking_timeout=0.2)
            while not done.is_set():
                token = os.urandom(8).hex().encode()
                if not persist(lambda: lock.acquire(token=token) or client.get("job") == token):
                    continue
                with resource:
                    value = int(persist(lambda: client.get("counter")) or 0)
                    persist(lambda: client.set("counter", value + 1))
                persist(release)

    def test_redis_py_clients_lose_no_update(self):
        self.start(disk=True, failure_timeout="1s")
        resource = self.run_faults(self.take_redis_py_locks, 8, [self.kill])
        self.assertEqual(int(self.client()("GET", "counter")), resource.holds)

"""Clients that use a service while faults come and go, and the checks on what they saw."""

import itertools
import json
import random
import subprocess
import threading
import time
from collections import Counter, namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from service import Refused, Unknown

CLIENTS_PER_HOST = 2
REGISTERS = 3
PAUSE_SECONDS = 0.03
TTL_MS = 2000
LEASE_MS = 5000  # of a lock that is left to expire
OVERSTATED_MS = 200
LEDGER_BATCH = 16
LARGE_BYTES = 100_000  # enough for other commands to overtake it

# A client knew that it held the lock from `granted` until `until`. Times are nanoseconds.
Hold = namedtuple("Hold", "token asked granted until")


def hold_problem(holds):
    """Says how the holds of one lock break its promises, or returns None."""
    last_known = None  # of the holds with smaller tokens, the one known to last longest
    last_asked = None  # and the one asked for last
    for earlier, hold in itertools.pairwise(sorted(holds)):
        if earlier.token == hold.token:
            return f"one token was granted twice: {earlier}, {hold}"
        if earlier.granted < earlier.until:
            last_known = max(last_known or earlier, earlier, key=lambda other: other.until)
        last_asked = max(last_asked or earlier, earlier, key=lambda other: other.asked)
        if hold.granted < last_asked.asked:
            return f"tokens fell: {hold} came before {last_asked}"
        if last_known and hold.granted < last_known.until:
            return f"two clients held the lock at once: {last_known}, {hold}"
    return None


class Workload:
    def __init__(self, service, seed, large=False):
        self._kinds = ["read", "read", "read", "write", "swap", "lock", "lease", "ledger"]
        self._kinds += ["large"] * large
        self._service = service
        self._seed = seed
        self._values = itertools.count(1)
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(CLIENTS_PER_HOST * len(service.lab.hosts))
        self._clients = []
        self._operations = []
        self._holds = []
        self._leases = []
        self._promised = {}  # by token, the times until which replicas said that it would last
        self._acknowledged = []
        self._refused = []

    def start(self):
        hosts = list(self._service.lab.hosts) * CLIENTS_PER_HOST
        self._clients = [self._pool.submit(self._work, number, host)
                         for number, host in enumerate(hosts, 1)]

    def stop(self):
        self._stop.set()
        self._pool.shutdown()
        for client in self._clients:
            client.result()

    def verify(self, directory):
        """Returns a summary, or raises AssertionError."""
        for host in self._service.lab.hosts:
            self._verify_ledger(host)
            for key in range(REGISTERS):
                self._register(lambda *command: self._service.insist(host, *command), 0, "read",
                               key)
        history = directory / f"{self._service.name}.jsonl"
        history.write_text("".join(json.dumps(entry) + "\n" for entry in self._operations))
        checked = subprocess.run(["build/ringstar-check", history], capture_output=True, text=True)
        assert checked.returncode == 0, f"{history}: {checked.stdout}{checked.stderr}"
        leases = [lease._replace(until=max([lease.until, *self._promised.get(lease.token, [])]))
                  for lease in self._leases]
        problem = hold_problem(self._holds) or hold_problem(leases)
        assert problem is None, problem

        outcomes = Counter(entry["outcome"] for entry in self._operations)
        assert self._holds and leases and self._acknowledged and outcomes["ok"] > 3 * REGISTERS, \
            "too little got through to prove anything"
        return (f"{outcomes['ok']} register operations are linearizable (and {outcomes['unknown']} "
                f"unknown, {outcomes['refused']} refused); {len(self._holds)} lock holds are "
                f"exclusive; {len(leases)} lasted as long as any replica said; "
                f"all {len(self._acknowledged)} acknowledged keys are on every replica")

    def _verify_ledger(self, host):
        for keys, copies, complaint in ((self._acknowledged, 1, "an acknowledged key is missing"),
                                        (self._refused, 0, "a refused key exists")):
            for first in range(0, len(keys), LEDGER_BATCH):
                batch = keys[first:first + LEDGER_BATCH]
                assert self._service.insist(host, "EXISTS", *batch) == copies * len(batch), \
                    f"{self._service.name} on host {host}: {complaint} among {batch}"

    def _work(self, number, host):
        chance = random.Random(f"{self._seed} {number}")
        with closing(self._service.client(host)) as client:
            while not self._stop.wait(chance.uniform(0, 2 * PAUSE_SECONDS)):
                kind = chance.choice(self._kinds)
                with suppress(Refused, Unknown):
                    if kind == "lock":
                        self._lock(client.call)
                    elif kind == "lease":
                        self._lease(client.call)
                    elif kind == "ledger":
                        self._ledger(client.call)
                    elif kind == "large":
                        client.call("SET", f"large:{number}", "x" * LARGE_BYTES)
                    else:
                        self._register(client.call, number, kind, chance.randrange(REGISTERS))

    def _register(self, call, number, kind, key):
        entry = {"client": number, "op": kind, "key": key, "outcome": "unknown"}
        command = ["GET", f"register:{key}"]
        if kind != "read":
            entry["written"] = next(self._values)
            command = ["SET", command[1], entry["written"], *(["GET"] if kind == "swap" else [])]
        self._operations.append(entry)
        entry["invoke"] = time.monotonic_ns()
        try:
            reply = call(*command)
        except Refused:
            entry["outcome"] = "refused"
            raise
        entry |= {"return": time.monotonic_ns(), "outcome": "ok"}
        if kind != "write":
            entry["observed"] = int(reply or 0)

    def _ledger(self, call):
        key = f"ledger:{next(self._values)}"
        try:
            call("SET", key, "x" * 200)
        except Refused:
            self._refused.append(key)
            raise
        self._acknowledged.append(key)

    def _lease(self, call):
        asked = time.monotonic_ns()
        info = call("LOCK.INFO", "lease")
        token, left_ms = info[5], info[7]
        if token:
            self._promised.setdefault(token, []).append(asked + (left_ms - OVERSTATED_MS) * 10**6)
        elif token := call("LOCK.ACQUIRE", "lease", next(self._values), LEASE_MS):
            self._leases.append(Hold(token, asked, time.monotonic_ns(), asked + LEASE_MS * 900_000))

    def _lock(self, call):
        owner = next(self._values)
        asked = time.monotonic_ns()
        token = call("LOCK.ACQUIRE", "lock", owner, TTL_MS, "WAIT", 100)
        granted = time.monotonic_ns()
        if token is not None:
            time.sleep(PAUSE_SECONDS)
            # A tenth of the TTL is left for the drift of the guests' clocks.
            until = min(time.monotonic_ns(), asked + TTL_MS * 900_000)
            self._holds.append(Hold(token, asked, granted, until))
            call("LOCK.RELEASE", "lock", owner)

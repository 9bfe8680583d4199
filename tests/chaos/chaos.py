"""Runs the lock service over verbs through one fault after another, and checks what clients saw.

Each configuration is a cluster of its own. Those on disk share the guests and the faults. The one
in memory has a turn after them, since it cannot outlive a majority; and so has ParallelRaft, whose
large commands would slow the others. It runs under `soft-roce/run --hosts 3 --drive`; use
`make chaos`.
"""

import argparse
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from service import RECOVERY_SECONDS, Service
from softroce.client import Lab, wait_until
from workload import Workload

CONFIGURATIONS = {
    "raft-star": ["--protocol", "raft-star", "--reads", "quorum-lease"],
    "mencius": ["--protocol", "mencius"],
}
IN_MEMORY = {"delivery": ["--memory", "--commit", "delivery"]}
PARALLEL = {"parallel-raft": ["--protocol", "parallel-raft"]}
# Timeouts that suit emulated CPUs, and a limit low enough that checkpoints meet the faults.
FLAGS = ["--failure-timeout", "1s", "--heartbeat", "100ms", "--lease", "600ms",
         "--lease-margin", "60ms", "--checkpoint-bytes", "256KiB"]


class Faults:
    """Each public method starts a fault that centres on host `a`."""

    def __init__(self, lab, services):
        self._lab = lab
        self._services = services

    def partition(self, a, b, c):
        self._lab.cut(a, b)
        self._lab.cut(a, c)

    def one_link_cut(self, a, b, c):
        self._lab.cut(a, b)

    def deaf(self, a, b, c):
        self._lab.cut(b, a, one_way=True)
        self._lab.cut(c, a, one_way=True)

    def mute(self, a, b, c):
        self._lab.cut(a, b, one_way=True)
        self._lab.cut(a, c, one_way=True)

    def loss(self, a, b, c):
        self._lab.lose(a, b, 20)
        self._lab.lose(a, c, 5)

    def delay(self, a, b, c):
        self._lab.delay(a, b, 150)
        self._lab.delay(c, a, 30, one_way=True)

    def link_flap(self, a, b, c):
        for seconds in (0.1, 2):
            self._lab.unplug(a)
            time.sleep(seconds)
            self._lab.plug(a)
            time.sleep(0.3)

    def kill(self, a, b, c):
        for service in self._services:
            service.kill(a)

    def kill_majority(self, a, b, c):
        self.kill(a, b, c)
        self.kill(b, a, c)

    def kill_with_others_stopped(self, a, b, c):
        """What `a` commits on delivery meanwhile lies unread in the others' rings."""
        self._signal_each((b, c), "STOP")
        self.kill(a, b, c)
        self._signal_each((b, c), "CONT")

    def _signal_each(self, hosts, name):
        with ThreadPoolExecutor() as pool:
            for service in self._services:
                list(pool.map(service.signal, hosts, [name] * len(hosts)))

    def power_off(self, a, b, c):
        self._lab.power_off(a)

    def blackout(self, *hosts):
        with ThreadPoolExecutor() as pool:
            list(pool.map(self._lab.power_off, hosts))


EVERY_FAULT = [name for name in vars(Faults) if not name.startswith("_")]
MAJORITY_FAULTS = ["kill_majority", "blackout"]
SHORT_FAULTS = ["partition", "loss", "delay", "link_flap", "kill"]


def heal(lab, services):
    lab.heal_all()
    with ThreadPoolExecutor() as pool:
        list(pool.map(lab.power_on, lab.hosts))
    for service in services:
        service.start_all()
    for service in services:
        service.await_service()
        if service.in_memory:
            service.await_voters()


def await_delivery(service):
    """The workload runs, so some leader's count must rise."""
    def counts():
        return [int(service.figure(host, "commits_by_delivery")) for host in service.lab.hosts]

    before = counts()
    wait_until(lambda: counts() != before, "a commit on delivery", RECOVERY_SECONDS)


def schedule(chance, seconds, in_memory):
    """Yields faults and their lengths. The blackout at the end is what tests the disks."""
    if seconds == 0:
        yield from ((fault, 1.5) for fault in SHORT_FAULTS)
    end = time.monotonic() + seconds
    faults = [fault for fault in EVERY_FAULT if not (in_memory and fault in MAJORITY_FAULTS)]
    deck = []
    while time.monotonic() < end:
        deck = deck or chance.sample(faults, len(faults))
        yield deck.pop(), chance.uniform(1, 6)
    yield "kill_with_others_stopped" if in_memory else "blackout", 0


def torment(lab, services, chance, seconds):
    faults = Faults(lab, services)
    start = time.monotonic()
    in_memory = services[0].in_memory
    for fault, length in schedule(chance, seconds, in_memory):
        hosts = chance.sample(lab.hosts, 3)
        if chance.random() < 0.6:
            leaders = services[0].leaders()
            hosts.sort(key=lambda host: host not in leaders)
        time.sleep(length / 3)
        print(f"{time.monotonic() - start:5.0f} s  {fault:<24} host {hosts[0]}", end="", flush=True)
        getattr(faults, fault)(*hosts)
        time.sleep(length)
        healed = time.monotonic()
        heal(lab, services)
        print(f"  serving again after {time.monotonic() - healed:.1f} s", flush=True)
        if in_memory:
            await_delivery(services[0])


def run_turn(lab, services, options):
    workloads = [Workload(service, options.seed, service.name in PARALLEL) for service in services]
    with ExitStack() as at_end:
        for service in services:
            at_end.callback(service.close, options.logs)
        heal(lab, services)
        with ExitStack() as running:
            for workload in workloads:
                workload.start()
                running.callback(workload.stop)
            torment(lab, services, random.Random(options.seed), options.seconds)
        for service, workload in zip(services, workloads):
            print(f"{service.name}: {workload.verify(options.logs)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600,
                        help="of each turn; 0 runs a short, fixed list on the clusters on disk")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--only", choices=CONFIGURATIONS | IN_MEMORY | PARALLEL,
                        help="run one configuration")
    parser.add_argument("--logs", type=Path, default=Path("build/logs/chaos"))
    options = parser.parse_args()
    options.logs.mkdir(parents=True, exist_ok=True)
    print(f"chaos: seed {options.seed}; logs and histories go to {options.logs}", flush=True)

    lab = Lab()
    turns = [CONFIGURATIONS] + [IN_MEMORY, PARALLEL] * bool(options.seconds or options.only)
    passed = 0
    for turn in turns:
        services = [Service(lab, name, flags + FLAGS, port)
                    for port, (name, flags) in enumerate(turn.items(), 7379)
                    if options.only in (None, name)]
        if services:
            run_turn(lab, services, options)
        passed += len(services)
    print(f"chaos: {passed} passed, 0 failed")


if __name__ == "__main__":
    main()

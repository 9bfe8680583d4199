"""One link of three breaks, and the third host carries its messages until it is mended."""

import itertools
import json
import subprocess
import unittest
from pathlib import Path

from chaos import CONFIGURATIONS, FLAGS
from service import RECOVERY_SECONDS, Service
from softroce.client import Lab, address_of, wait_until

LOGS = Path("build/logs/relay")
LARGE = 400_000  # more than a ring holds


class Relay(unittest.TestCase):
    def setUp(self) -> None:
        self.lab = Lab()
        self.addCleanup(self.lab.heal_all)
        self.services = {port: Service(self.lab, f"relay-{name}", flags + FLAGS, port)
                         for port, (name, flags) in enumerate(CONFIGURATIONS.items(), 7389)}
        for service in self.services.values():
            self.addCleanup(service.close, LOGS)
            service.start_all()
        for service in self.services.values():
            service.await_service()

    def ways(self, host: int, port: int) -> dict[int, int | None]:
        """For each peer, its carrier; 0 for a direct link, and None for no link."""
        self.services[port].check()
        done = subprocess.run(
            ["build/ringstar", "status", "--json", "--server", f"{address_of(host)}:{port}"],
            capture_output=True, check=False)
        members = json.loads(done.stdout)["members"] if done.stdout else []
        return {member["id"]: member["via"] if member["connected"] else None
                for member in members if member["id"] != host}

    def await_ways(self, carried: dict[tuple[int, int], int]) -> None:
        for port, host in itertools.product(self.services, self.lab.hosts):
            wanted = {peer: carried.get((host, peer), 0) for peer in self.lab.hosts if peer != host}
            wait_until(lambda: self.ways(host, port) == wanted,
                       f"{self.services[port].name} on host {host} to have the links {wanted}",
                       RECOVERY_SECONDS)

    def write_at_each_and_read_at_all(self, stage: str, size: int = 1) -> None:
        for service in self.services.values():
            values = [f"{stage} {host}".ljust(size, ".") for host in self.lab.hosts]
            for host, value in zip(self.lab.hosts, values):
                service.insist(host, "SET", f"from-{host}", value)
            for reader, (host, value) in itertools.product(self.lab.hosts,
                                                           zip(self.lab.hosts, values)):
                self.assertTrue(service.insist(reader, "GET", f"from-{host}") == value,
                                f"{service.name} on host {reader} lacks the write of host {host}")

    def test_every_replica_serves_while_a_link_of_the_leader_is_cut(self) -> None:
        # Under Mencius each host leads a lane, so the same link is a leader's there too.
        raft_star = next(iter(self.services.values()))
        leaders: list[int] = []
        wait_until(lambda: bool(leaders.extend(raft_star.leaders()) or leaders), "a leader")
        leader = leaders[0]
        far, carrier = (host for host in self.lab.hosts if host != leader)
        self.await_ways({})

        self.lab.cut(leader, far)
        self.write_at_each_and_read_at_all("just cut")
        self.await_ways({(leader, far): carrier, (far, leader): carrier})
        self.write_at_each_and_read_at_all("carried", LARGE)

        self.lab.heal(leader, far)
        self.await_ways({})
        self.write_at_each_and_read_at_all("mended")

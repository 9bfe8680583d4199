"""Two doctors, and so two real replicas, on networks that are set up in one way after another.

Runs under `soft-roce/run --hosts N --drive`, whose bridge plays the switch.
"""

import socket
import unittest

from support import call
from softroce.client import Lab, address_of

ETH_P_ALL = 3


class Fabric(unittest.TestCase):
    def setUp(self):
        self.lab = Lab()

    def change(self, host, script, undo):
        self.addCleanup(self.lab.run, host, ["sh", "-ec", undo])
        self.lab.run(host, ["sh", "-ec", script])

    def doctor(self, host, *options, timeout="200s"):
        return self.lab.start(host, ["build/ringstar", "doctor", "--timeout", timeout, *options])

    def expect(self, job, status, finding):
        job.wait()
        self.assertRegex(job.stdout.read_text(), finding, job.stderr.read_text())
        self.assertEqual(job.status(), status, job.stdout.read_text())

    def both(self, status, finding, *options, addresses=(address_of(1), address_of(2))):
        jobs = [self.doctor(host, "--address", own, "--peer", peer, *options)
                for host, (own, peer) in ((1, addresses), (2, addresses[::-1]))]
        for job in jobs:
            job.wait()
        said = "\n".join(job.stdout.read_text() for job in jobs)
        for job in jobs:
            with self.subTest(said):
                self.expect(job, status, finding)


class AnyFabric(Fabric):
    def test_a_switch_with_a_small_mtu_is_named_and_mending_it_is_enough(self):
        self.addCleanup(call, "ip", "link", "set", "tap2", "mtu", "9000")
        call("ip", "link", "set", "tap2", "mtu", "1500", check=True)
        # Only packets towards host 2 are lost, so only host 1 can be sure of the cause.
        other = self.doctor(2, "--peer", address_of(1))
        self.addCleanup(other.signal)
        self.expect(self.doctor(1, "--peer", address_of(2)), 1,
                    r"(?s)ok +connection.*PROBLEM +peer.*path MTU.*not ready")
        other.signal()
        self.assertNotEqual(other.wait(), 0)
        call("ip", "link", "set", "tap2", "mtu", "9000", check=True)
        for job in [self.doctor(host, "--peer", address_of(3 - host)) for host in (1, 2)]:
            self.expect(job, 0, r"(?s)\n(ok|warning) +peer .*committed.*is ready")

    def test_routes_that_depend_on_the_source_are_followed(self):
        addresses = ("198.51.100.1", "203.0.113.2")
        for host, own in enumerate(addresses, 1):
            self.change(host, f"""ip link add management up type dummy
                                  ip route add default dev management
                                  ip address add {own}/32 dev eth0
                                  ip route add default dev eth0 table 7
                                  ip rule add from {own} table 7""",
                        f"""ip link delete management; ip address delete {own}/32 dev eth0
                            ip route flush table 7; ip rule delete table 7""")
        self.both(0, "peer .*committed", addresses=addresses)


class Roce(Fabric):
    def test_hosts_of_unequal_mtu_work_at_the_smaller(self):
        self.change(2, "ip link set eth0 mtu 1500", "ip link set eth0 mtu 9000")
        self.both(0, "peer .*committed")

    def test_every_packet_of_a_connection_carries_the_tos(self):
        with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL)) as tap:
            tap.bind(("tap1", ETH_P_ALL))
            self.both(0, "peer .*committed", "--tos", "104")
            tap.setblocking(False)
            seen = set()
            for packet in iter(lambda: self.next_packet(tap), None):
                # IPv4, UDP to port 4791, and an operation of a reliable connection.
                if packet[0] == 0x45 and packet[22:24] == b"\x12\xb7" and packet[28] < 0x20:
                    seen.add((socket.inet_ntoa(packet[12:16]), packet[1]))
        self.assertEqual(seen, {(address_of(1), 104), (address_of(2), 104)})

    @staticmethod
    def next_packet(tap):
        try:
            return tap.recv(64)
        except BlockingIOError:
            return None


class Mistakes(Fabric):
    def test_a_doctor_that_does_not_come(self):
        self.expect(self.doctor(1, "--peer", address_of(2), timeout="20s"), 1,
                    r"PROBLEM +peer.*\n.*nothing listens there \(")

    def test_secrets_that_differ(self):
        for host in (1, 2):
            self.change(host, "umask 77; head -c 32 /dev/urandom | base64 >/run/secret",
                        "rm /run/secret")
        self.both(1, r"PROBLEM +peer.*\n.*secret differs", "--secret-file", "/run/secret")

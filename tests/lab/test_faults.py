"""The faults that a lab offers are real. Runs under `soft-roce/run --hosts 3 --drive`."""

import re
import unittest

from support import CTL, call
from softroce import LabError
from softroce.client import Lab, address_of, wait_until


class Faults(unittest.TestCase):
    def setUp(self):
        self.lab = Lab()
        self.addCleanup(self.lab.heal_all)

    def ctl(self, *arguments):
        done = call(CTL, *map(str, arguments))
        self.assertEqual(done.returncode, 0, done.stderr)

    def pings(self, source, target, *options):
        """The round trips, in milliseconds, of the pings that came back."""
        job = self.lab.start(source, ["busybox", "ping", *options, address_of(target)])
        job.wait()
        return [float(ms) for ms in re.findall(r"time=([\d.]+)", job.stdout.read_text())]

    def reaches(self, source, target):
        return bool(self.pings(source, target, "-c1", "-W30"))

    def is_cut(self, source, target):
        return not self.pings(source, target, "-c1", "-W1")

    def echo_requests_seen(self, host):
        names, values = (line.split() for line in self.lab.run(
            host, ["grep", "^Icmp:", "/proc/net/snmp"]).splitlines())
        return int(values[names.index("InEchos")])

    def test_a_cut_parts_two_hosts_and_no_others_until_it_heals(self):
        self.ctl("cut", 1, 2)
        self.assertTrue(self.is_cut(1, 2))
        self.assertTrue(self.reaches(1, 3) and self.reaches(3, 2))
        self.ctl("heal", 2, 1)
        self.assertTrue(self.reaches(1, 2))

    def test_a_one_way_cut_lets_the_other_way_through(self):
        self.ctl("cut", 2, 1, "--one-way")
        before = self.echo_requests_seen(2)
        self.assertTrue(self.is_cut(1, 2))
        wait_until(lambda: self.echo_requests_seen(2) > before, "the request to arrive", 30)

    def fastest_write_us(self, source, target):
        """One way. None if a stall of the guest spoiled perftest's calibration of its clock."""
        server = self.lab.start(target, ["ib_write_lat", "-F", "-n", "5"])
        wait_until(lambda: "18515" in self.lab.run(target, ["ss", "-ltn"]), "the server to listen")
        table = self.lab.run(source, ["ib_write_lat", "-F", "-n", "5", address_of(target)])
        self.assertEqual(server.wait(), 0)
        fastest = re.search(r"^ 2 +5 +([\d.]+)", table, re.M)
        return fastest and float(fastest[1])

    def test_a_delay_holds_rdma_traffic(self):
        self.ctl("delay", 1, 2, 40)
        tries = (self.fastest_write_us(1, 2) for _ in range(5))
        self.assertGreater(next(filter(None, tries), 0), 30000)

    def test_loss_drops_some_packets_but_not_all(self):
        self.ctl("lose", 1, 2, 50, "--one-way")
        self.assertIn(len(self.pings(1, 2, "-c100", "-i0.005", "-W1")), range(1, 90))

    def test_a_power_off_keeps_only_what_was_synced_and_links_stay_cut(self):
        # Else the kernel might write the second file out by itself on a slow day.
        self.lab.run(3, ["sh", "-c", "echo 0 >/proc/sys/vm/dirty_writeback_centisecs; "
                         "cd $RINGSTAR_DISK; echo kept >synced; touch unsynced; sync; "
                         "echo lost >>unsynced"])
        sleeper = self.lab.start(3, ["sleep", "1000"])
        self.lab.cut(3, 1, one_way=True)
        self.ctl("power-off", 3)
        self.assertIsNone(sleeper.wait())
        self.assertRaisesRegex(LabError, "host 3 is off", self.lab.run, 3, ["true"])
        self.ctl("power-on", 3)
        self.assertEqual(self.lab.run(3, ["sh", "-c", "cat $RINGSTAR_DISK/*synced"]), "kept\n")
        self.assertTrue(self.reaches(3, 2))
        self.assertTrue(self.is_cut(3, 1))

    def test_a_pulled_cable_takes_the_rdma_port_down(self):
        for verb, state in (("unplug", "state DOWN"), ("plug", "state ACTIVE")):
            self.ctl(verb, 2)
            wait_until(lambda: state in self.lab.run(2, ["rdma", "link"]), state, 60)
        self.assertTrue(self.reaches(1, 2))

    def test_a_job_can_be_killed(self):
        sleeper = self.lab.start(1, ["sleep", "1000"])
        sleeper.signal("KILL")
        self.assertEqual(sleeper.wait(), 137)

    def test_the_lab_has_no_way_out(self):
        routes = call("ip", "-4", "route", env={"PATH": "/usr/sbin:/sbin:/usr/bin:/bin"}).stdout
        self.assertEqual([line.split()[0] for line in routes.splitlines()], ["192.0.2.0/24"])

    def test_bad_requests_are_named(self):
        for arguments, cause in (("cut 1 4", "no host 4"), ("cut 1 1", "different hosts"),
                                 ("lose 1 2 101", "between 0 and 100")):
            done = call(CTL, *arguments.split())
            self.assertEqual(done.returncode, 125)
            self.assertIn(cause, done.stderr)

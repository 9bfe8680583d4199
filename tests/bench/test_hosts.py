"""ringstar-bench with --peers, its hosts played by processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import unittest

from harness import BENCH, DEADLINE, BenchCase

IDS = (1, 2, 3)
ENDLESS = "latency --seconds 600"


class HostsCase(BenchCase):
    def setUp(self):
        self.ports = {}
        for host in IDS:
            # A bound socket keeps others off the port, while the benchmark may still listen on it.
            holder = self.enterContext(socket.socket())
            holder.bind(("127.0.0.1", 0))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self.ports[host] = holder.getsockname()[1]

    def start(self, host, line):
        peers = ",".join(f"{each}=127.0.0.1:{port}" for each, port in self.ports.items())
        bench = subprocess.Popen(
            [BENCH, *line.split(), "--transport", "tcp", "--id", str(host), "--peers", peers],
            text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.enterContext(bench)
        self.addCleanup(bench.kill)
        return bench

    def finish(self, bench, status):
        output, errors = bench.communicate(timeout=DEADLINE)
        self.assertEqual(bench.returncode, status, output + errors)
        return output, errors

    def across(self, line, leader=1):
        """The results of the leader's host, which alone prints any."""
        hosts = {host: self.start(host, f"{line} --json --seconds 0.1") for host in IDS}
        outputs = {host: self.finish(bench, 0)[0] for host, bench in hosts.items()}
        self.assertEqual([host for host in IDS if outputs[host]], [leader])
        return self.verified(outputs[leader])

    def assert_all_fail(self, benches, cause):
        for bench in benches:
            self.assertIn(cause, self.finish(bench, 1)[1])


class Runs(HostsCase):
    def test_a_sweep_with_the_floor_and_then_another_run_on_the_same_ports(self):
        results = self.across("latency --size 8,64KiB --floor")
        self.assertEqual([result["size"] for result in results], [8, 65536])
        self.assertGreater(results[0]["floor_us"], 0)
        self.assertEqual(results[0]["machines"], 1)
        self.assertEqual([replica["address"] for replica in results[0]["by_replica"]],
                         [f"127.0.0.1:{port}" for port in self.ports.values()])
        (floor,) = self.across("floor")
        self.assertEqual((floor["device"], floor["far_device"]), ("lo", "lo"))

    def test_the_host_of_the_chosen_leader_prints(self):
        (result,) = self.across("throughput --leader 3", leader=3)
        self.assertEqual([replica["requests"] > 0 for replica in result["by_replica"]],
                         [False, False, True])

    def test_reads_are_timed_on_the_followers_host(self):
        (result,) = self.across("reads --reads quorum-lease --background-writes")
        self.assertGreater(result["by_replica"][1]["reads_by_lease"], 0)

    def test_every_host_may_carry_load(self):
        (result,) = self.across("ycsb --protocol mencius")
        self.assertTrue(all(replica["requests"] for replica in result["by_replica"]))

    def test_each_host_has_a_disk_of_its_own(self):
        disks = [self.enterContext(tempfile.TemporaryDirectory()) for _ in IDS]
        hosts = [self.start(host, f"latency --json --seconds 0.1 --data {disk}")
                 for host, disk in zip(IDS, disks)]
        (result,) = self.verified("".join(self.finish(bench, 0)[0] for bench in hosts))
        self.assertTrue(all(replica["log_syncs"] for replica in result["by_replica"]))
        self.assertEqual([os.listdir(disk) for disk in disks], [[], [], []])

    def test_a_lost_command_fails_the_run_on_every_host(self):
        hosts = [self.start(host, "latency --inject-loss --json --seconds 0.05") for host in IDS]
        self.assert_all_fail(hosts[1:], "different digests")
        self.assertIs(json.loads(self.finish(hosts[0], 1)[0])["verified"], False)

    def test_a_read_that_misses_a_write_from_another_host_fails_the_run(self):
        line = "reads --background-writes --conflict 100 --inject-stale --seconds 1"
        self.assert_all_fail([self.start(host, line) for host in IDS], "missed a write")


class Meeting(HostsCase):
    def test_different_command_lines_are_named(self):
        hosts = [self.start(1, "latency --size 8"), self.start(2, "latency --size 16")]
        for bench in hosts:
            self.assertRegex(self.finish(bench, 1)[1],
                             r"same command line: (?=.*'--size 8')(?=.*'--size 16')")

    def test_hosts_that_never_come_are_named(self):
        errors = self.finish(self.start(2, "latency --wait 1"), 1)[1]
        self.assertIn(f"replica 1 at 127.0.0.1:{self.ports[1]} (Connection refused)", errors)
        self.assertIn(f"replica 3 at 127.0.0.1:{self.ports[3]} (it has not called)", errors)

    def test_a_port_in_use_is_named(self):
        self.ports[1] = self.enterContext(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
        self.assert_all_fail([self.start(1, "latency")],
                             f"cannot listen on 127.0.0.1:{self.ports[1]}")

    def call(self, host):
        deadline = time.monotonic() + DEADLINE
        while True:
            try:
                return self.enterContext(socket.create_connection(("127.0.0.1", self.ports[host])))
            except ConnectionRefusedError:
                self.assertLess(time.monotonic(), deadline)
                time.sleep(0.01)

    def test_callers_that_are_not_benchmarks_do_not_hold_it_up(self):
        line = "latency --json --seconds 0.05"
        first = self.start(1, line)
        self.call(1).sendall(b"GET / HTTP/1.0\r\n\r\n")
        self.call(1).sendall(b"ringstar-ben")
        self.call(1)
        for bench in [self.start(host, line) for host in (2, 3)]:
            self.finish(bench, 0)
        self.verified(self.finish(first, 0)[0])


class Endings(HostsCase):
    def under_way(self, leaders_flags=""):
        others = [self.start(host, ENDLESS) for host in (2, 3)]
        leader = self.start(1, f"{ENDLESS} {leaders_flags}")
        self.assertIn("3 replicas", leader.stdout.readline())
        return leader, *others

    def test_the_others_name_a_host_that_is_killed(self):
        leader, second, third = self.under_way()
        third.kill()
        self.assert_all_fail([leader, second], f"replica 3 (127.0.0.1:{self.ports[3]}) has gone")

    def test_no_host_outlives_the_leaders(self):
        leader, *others = self.under_way()
        leader.kill()
        self.assert_all_fail(others, f"replica 1 (127.0.0.1:{self.ports[1]}) has gone")

    def test_the_others_name_a_host_that_is_interrupted(self):
        leader, second, third = self.under_way()
        second.send_signal(signal.SIGINT)
        self.finish(second, 128 + signal.SIGINT)
        self.assert_all_fail([leader, third], f"{self.ports[2]}): ended by signal 2")

    def test_the_others_name_a_host_that_falls_silent(self):
        leader, second, third = self.under_way("--wait 3")
        third.send_signal(signal.SIGSTOP)
        self.assert_all_fail([leader, second], f"{self.ports[3]}) has been silent for 3 s")

    def test_every_host_learns_why_a_replica_could_not_start(self):
        hosts = [self.start(host, f"latency --data {data}") for host, data in zip(
            IDS, [self.enterContext(tempfile.TemporaryDirectory())] * 2 + ["/dev/null/data"])]
        self.assert_all_fail(hosts, "cannot make a directory in '/dev/null/data'")


if __name__ == "__main__":
    unittest.main()

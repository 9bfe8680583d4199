"""ringstar-bench as its users run it. Nothing here asserts that anything is fast."""

import json
import os
import pathlib
import select
import signal
import subprocess
import tempfile
import unittest

from harness import BENCH, DEADLINE, BenchCase, run


class Runs(BenchCase):
    def test_latency_has_a_line_for_each_size_with_the_floor_beside_it(self):
        results = self.results("latency --size 0,64,1MiB --floor")
        self.assertEqual([result["size"] for result in results], [0, 64, 1 << 20])
        for result in results:
            self.assertEqual((result["replicas"], result["storage"]), (3, "memory"))
            self.assertGreater(min(result["floor_before_us"], result["floor_after_us"]), 0)

    def test_the_table_says_where_the_replicas_ran(self):
        cpu = min(os.sched_getaffinity(0))
        done = run(f"latency --seconds 0.05 --cpus {cpu}")
        self.assertIn(f"replica 1 on CPU {cpu}, 2 on CPU {cpu}", done.stdout)
        self.assertRegex(done.stdout, r"\n +64( +[\d.]+){5} +yes\n")

    def test_calls_from_another_thread(self):
        for command in ("latency", "throughput"):
            self.assertEqual(self.result(f"{command} --from thread")["from"], "thread")

    def test_the_floor_on_tcp(self):
        self.assertGreater(self.result("floor --transport tcp")["samples"], 0)

    def test_a_run_on_disk_syncs_and_leaves_nothing(self):
        with tempfile.TemporaryDirectory() as directory:
            result = self.result(f"throughput --transport tcp --data {directory}")
            self.assertEqual(os.listdir(directory), [])
        self.assertGreater(result["by_replica"][0]["log_syncs"], 0)

    def test_a_window_larger_than_the_queue(self):
        self.assertEqual(self.result("throughput --set queue-requests=16")["failed"], 0)

    def test_reads_are_made_on_a_follower_and_finish_beside_writes_to_their_key(self):
        leader, follower, _ = self.result(
            "reads --reads quorum-lease --conflict 100 --background-writes")["by_replica"]
        self.assertGreater(leader["commands_applied"], 0)
        self.assertGreater(follower["reads_by_lease"], 0)
        self.assertEqual(leader["reads_by_lease"], 0)

    def test_mencius_verifies_with_and_without_conflicts(self):
        for conflict in (0, 100):
            result = self.result(f"throughput --protocol mencius --load all --conflict {conflict}")
            self.assertTrue(all(replica["requests"] for replica in result["by_replica"]))

    def test_a_second_stream_is_applied_and_verified_beside_the_timed_one(self):
        for caller in ("--load leader", "--load follower --from thread"):
            result = self.result(f"latency --beside 256KiB {caller} --seconds 0.3")
            self.assertGreater(result["by_replica"][2]["bytes_received"], 256 << 10)
            self.assertGreater(result["by_replica"][0]["commands_applied"],
                               sum(replica["requests"] for replica in result["by_replica"]))

    def test_commands_sleep_in_apply_for_at_least_as_long_as_they_are_told(self):
        result = self.result("latency --apply-sleep 3000 --beside 8 --beside-sleep 10000")
        self.assertGreater(result["p50_us"], 2950)
        self.assertLess(result["beside_per_s"], 101)

    def test_an_overloaded_open_loop_counts_the_wait_to_be_sent(self):
        result = self.result("open-loop --rate 1000000000 --window 1 --warmup 0.1")
        self.assertGreater(result["p50_us"], 10_000)

    def test_wide_area_writes_take_at_least_the_round_trip_to_a_majority(self):
        result = self.result("ycsb --wan --replicas 3 --warmup 0.2 --seconds 0.5")
        self.assertGreater(result["leader_write_p50_us"], 69_000)
        self.assertGreater(result["follower_write_p50_us"], 139_000)

    def test_a_wider_window_is_taken_up_across_a_long_round_trip(self):
        done = run("throughput --wan --round-trip 50 --replicas 3 --window 16384 --seconds 0.3 "
                   "--set ring-bytes=4MiB --set window-entries=16384 --verbose --json")
        self.assertIn("replica 1: the window is 16384 entries", done.stderr)
        self.assertGreater(self.verified(done.stdout)[0]["p50_us"], 49_000)

    def test_failover_has_writes_on_both_sides_of_the_kill(self):
        for load in ("leader", "follower"):
            result = self.result(f"failover --rounds 2 --load {load}")
            self.assertEqual(result["samples"], 2)
            self.assertTrue(0 < result["acknowledged_after"] < result["acknowledged"])

    def test_results_name_the_device_unless_there_is_none(self):
        self.assertNotIn("device", self.result("latency"))
        result = self.result("latency --transport tcp")
        self.assertEqual([result[key] for key in ("device", "driver", "fabric")],
                         ["lo", "loopback", "TCP"])

    def test_a_lost_command_is_not_verified(self):
        for command in ("latency", "reads", "failover --rounds 1"):
            done = run(f"{command} --inject-loss --json --seconds 0.05")
            self.assertEqual(done.returncode, 1)
            self.assertIs(json.loads(done.stdout)["verified"], False)
            self.assertIn("different digests", done.stderr)


class Clients(BenchCase):
    def test_every_load_can_come_from_client_processes(self):
        for line in ("latency --from thread", "throughput --size 1MiB --window 8",
                     "reads --background-writes", "open-loop --rate 2000 --transport tcp",
                     "ycsb --protocol mencius"):
            result = self.result(f"{line} --clients 2")
            self.assertEqual((result["load"], result["failed"]), ("clients", 0))
            self.assertEqual([replica["requests"] for replica in result["by_replica"][1:]], [0, 0])

    def test_reads_go_to_the_leader_unless_others_hold_leases(self):
        line = "ycsb --mix b --keys zipf --clients 1 --reads"
        result = self.result(f"{line} log")
        self.assertEqual((result["read_share"], result["leader_read_share"]), (95, 100))
        self.assertLess(self.result(f"{line} quorum-lease")["leader_read_share"], 100)

    def test_under_flair_followers_serve_the_routers_reads(self):
        result = self.result("ycsb --mix b --keys zipf --clients 1 --reads flair")
        self.assertLess(result["leader_read_share"], 100)
        self.assertGreater(sum(replica["reads_served"] for replica in result["by_replica"][1:]), 0)

    def test_a_client_writes_on_through_a_kill(self):
        for victim in ("leader", "follower"):
            result = self.result(f"failover --clients 1 --rounds 1 --kill {victim}")
            self.assertTrue(0 < result["acknowledged_after"] < result["acknowledged"])

    def test_a_stale_read_at_a_client_is_not_verified(self):
        done = run("reads --clients 1 --reads quorum-lease --inject-stale --seconds 0.3 "
                   "--set lease-holders=2")
        self.assertEqual(done.returncode, 1)
        self.assertIn("missed a write", done.stderr)


class Endings(unittest.TestCase):
    def start(self, *flags):
        """Returns a benchmark under way, and a descriptor for each of its replicas."""
        bench = subprocess.Popen([BENCH, "latency", "--seconds", "600", *flags], text=True,
                                 stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.enterContext(bench)
        self.addCleanup(bench.kill)
        self.assertIn("3 replicas", bench.stdout.readline())
        children = subprocess.check_output(["ps", "-o", "pid=", "--ppid", str(bench.pid)])
        replicas = [os.pidfd_open(int(pid)) for pid in children.split()]
        self.assertEqual(len(replicas), 3)
        for replica in replicas:
            self.addCleanup(os.close, replica)
        return bench, replicas

    def assert_all_end(self, replicas):
        for replica in replicas:
            self.assertTrue(select.select([replica], [], [], DEADLINE)[0])

    def test_no_replica_outlives_a_killed_benchmark(self):
        bench, replicas = self.start()
        bench.kill()
        self.assert_all_end(replicas)

    def test_an_interrupt_removes_the_data(self):
        directory = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory()))
        bench, replicas = self.start("--data", directory)
        self.assertTrue(list(directory.iterdir()))
        bench.send_signal(signal.SIGINT)
        self.assertEqual(bench.wait(DEADLINE), 128 + signal.SIGINT)
        self.assert_all_end(replicas)
        self.assertEqual(list(directory.iterdir()), [])

    def test_a_replica_that_dies_ends_the_run(self):
        bench, replicas = self.start()
        signal.pidfd_send_signal(replicas[2], signal.SIGKILL)
        self.assertEqual(bench.wait(DEADLINE), 1)
        self.assertIn("ended unexpectedly", bench.stderr.read())


class BadCommandLines(unittest.TestCase):
    CASES = {
        "": "usage",
        "speed": "latency, throughput",
        "latency --fast": "unknown flag '--fast'",
        "latency 64": "unknown flag '64'",
        "latency --size": "--size needs a value",
        "latency --size 8,,16": "--size takes a whole number",
        "latency --size -1": "--size takes a whole number",
        "latency --size 2MiB": "from 0 to 1048576",
        "latency --size 99999999999999999999999": "from 0 to 1048576",
        "latency --replicas 10": "from 1 to 9",
        "latency --window 0": "--window takes",
        "latency --seconds nan": "--seconds takes",
        "latency --json=yes": "takes no value",
        "latency --transport udp": "udp",
        "latency --transport verbs": "RINGSTAR_ADDR",
        "latency --leader 4": "not among 3",
        "latency --load most": "leader, follower, all",
        "latency --set spin": "NAME=VALUE",
        "latency --set id=2": "cannot change id",
        "latency --rate 5": "does not apply to latency",
        "latency --wan --transport shm": "tcp",
        "latency --round-trip 75": "needs --wan",
        "reads --replicas 1": "no follower",
        "ycsb --size 4": "at least 8",
        "failover --replicas 2": "at least 3",
        "failover --load all": "one writer",
        "failover --load follower --kill follower": "would kill its writer",
        "latency --inject-stale": "needs a run with reads",
        "latency --id 1": "--id needs --peers",
        "latency --peers 1=a:1,2=b:1": "--peers needs --id",
        "latency --id 3 --peers 1=a:1,2=b:1": "--id 3 is not in --peers",
        "latency --id 1 --peers a:1,b:1": "not 'a:1'",
        "latency --id 1 --peers 1=a": "not '1=a'",
        "latency --id 1 --peers 1=:1": "not '1=:1'",
        "latency --id 1 --peers 1=a:65536": "not '1=a:65536'",
        "latency --id 1 --peers 1=::1:7": "ID=[V6]:PORT",
        "latency --id 1 --peers 1=a:1,": "not ''",
        "latency --id 1 --peers 1=a:1,1=b:1": "replica 1 twice",
        "latency --id 1 --peers 1=a:1,2=a:1": "the address a:1 twice",
        "latency --id 1 --peers 1=a:1,3=b:1": "lacks replica 2",
        "latency --id 1 --peers 1=a:1,2=b:1 --replicas 3": "--peers has 2",
        "latency --id 1 --peers 1=a:1,2=b:1 --transport shm": "shm cannot cross hosts",
        "latency --id 1 --peers 1=a:1,2=b:1 --wan": "does not go with --peers",
        "floor --id 1 --peers 1=a:1": "needs two hosts",
        "failover --id 1 --peers 1=a:1,2=b:1,3=c:1": "does not apply to failover",
    }

    def test_each_is_refused_with_its_cause(self):
        for line, cause in self.CASES.items():
            with self.subTest(line):
                done = run(line, env={})
                self.assertEqual((done.returncode, done.stdout), (2, ""))
                self.assertIn(cause, done.stderr)

    def test_what_only_the_machine_or_the_library_can_refuse(self):
        for line, cause in {"latency --cpus 1023": "CPU 1023",
                            "latency --data /dev/null/data": "cannot make a directory",
                            "latency --set ring-bytes=100000": "power of two"}.items():
            with self.subTest(line):
                done = run(line)
                self.assertNotEqual(done.returncode, 0)
                self.assertIn(cause, done.stderr)


if __name__ == "__main__":
    unittest.main()

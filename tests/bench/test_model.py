"""The cost model, against limits that can be worked out by hand."""

import json
import os
import subprocess
import unittest

MODEL = os.environ.get("RINGSTAR_MODEL", "build/ringstar-model")


def simulate(line):
    return json.loads(subprocess.check_output([MODEL, *line.split()], timeout=240))


class Model(unittest.TestCase):
    def assert_near(self, line, expected, tolerance):
        self.assertAlmostEqual(simulate(line)["ops_per_s"] / expected, 1, delta=tolerance)

    def test_the_same_arguments_give_the_same_figures(self):
        line = "--protocol mencius --reads quorum-lease --read-share 50 --message-ns 5000"
        self.assertEqual(simulate(line), simulate(line))

    def test_a_few_clients_are_limited_by_round_trips(self):
        commit = 0.075
        to_leader = (0, 0.070, 0.075, 0.135, 0.125)
        self.assert_near("--clients 1 --seconds 30", sum(1 / (commit + t) for t in to_leader), 0.03)

    def test_large_commands_are_limited_by_the_leaders_link(self):
        self.assert_near("--clients 200 --size 4096 --mbit 100", 100e6 / 8 / 4096 / 4, 0.1)

    def test_costly_entries_are_limited_by_the_cpu(self):
        self.assert_near("--clients 2000 --entry-ns 100000 --seconds 10", 10_000, 0.1)

    def test_reads_in_a_rack_are_limited_by_the_cpus_that_answer_them(self):
        rack = "--rack-ns 5000 --mbit 10000 --clients 256 --seconds 0.1 --request-ns 10000"
        for reads, cpus in (("leader-lease", 1), ("flair", 4), ("quorum-lease", 5)):
            self.assert_near(f"{rack} --read-share 100 --reads {reads}", cpus * 100_000, 0.1)

    def test_flair_spares_the_leader_all_reads_but_those_of_keys_being_written(self):
        line = "--rack-ns 5000 --seconds 0.02 --request-ns 10000 --reads flair --read-share 95"
        shares = [simulate(f"{line} --zipf {zipf}")["leader_reads"] for zipf in (0, 1)]
        self.assertTrue(shares[0] < shares[1] < 0.1, shares)


if __name__ == "__main__":
    unittest.main()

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


if __name__ == "__main__":
    unittest.main()

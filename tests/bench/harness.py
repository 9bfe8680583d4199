"""Runs ringstar-bench for its tests."""

import json
import os
import subprocess
import unittest

BENCH = os.environ.get("RINGSTAR_BENCH", "build/ringstar-bench")
DEADLINE = 240


def run(line, **keywords):
    return subprocess.run([BENCH, *line.split()], capture_output=True, text=True,
                          timeout=DEADLINE, **keywords)


class BenchCase(unittest.TestCase):
    seconds = 0.1

    def results(self, line):
        """The objects that a run prints, once each is seen to be whole and verified."""
        done = run(f"{line} --json" + ("" if "--seconds" in line else f" --seconds {self.seconds}"))
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        results = [json.loads(text) for text in done.stdout.splitlines()]
        self.assertTrue(results)
        for result in results:
            self.assertIs(result["verified"], True)
            self.assertTrue(0 < result["p50_us"] <= result["p99_us"] <= result["p999_us"], result)
            self.assertGreater(result["ops_per_s"], 0)
        return results

    def result(self, line):
        (result,) = self.results(line)
        return result

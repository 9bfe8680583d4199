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


def report(where, what, result):
    print(f"\nmeasured: {result['fabric']} ({result['driver']}), {where}, {what}: "
          f"{result['ops_per_s']:,.0f} ops/s, p50 {result['p50_us']:,.0f} us, "
          f"p99 {result['p99_us']:,.0f} us", flush=True)


class BenchCase(unittest.TestCase):
    seconds = 0.1

    def results(self, line):
        """The objects that a run prints, once each is seen to be whole and verified."""
        done = run(f"{line} --json" + ("" if "--seconds" in line else f" --seconds {self.seconds}"))
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        return self.verified(done.stdout)

    def verified(self, output):
        results = [json.loads(text) for text in output.splitlines()]
        self.assertTrue(results)
        for result in results:
            self.assertIs(result["verified"], True)
            self.assertTrue(0 < result["p50_us"] <= result["p99_us"] <= result["p999_us"], result)
            self.assertGreater(result["ops_per_s"], 0)
        return results

    def result(self, line):
        (result,) = self.results(line)
        return result

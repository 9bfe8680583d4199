#!/usr/bin/python3
"""models/check tells a search that holds from one that does not, or that was cut short."""
import os
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

MODELS = Path(__file__).resolve().parents[2] / "models"


class Check(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        directory = tempfile.TemporaryDirectory()
        cls.addClassCleanup(directory.cleanup)
        cls.copy = shutil.copytree(MODELS, Path(directory.name) / "models")

    def check(self, searches: str, *words: str, **variables: str) -> tuple[int, str]:
        (self.copy / "searches.txt").write_text(f"[merge] merge\n{searches}\n")
        done = subprocess.run([self.copy / "check", *words], env=os.environ | variables,
                              capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    def expect_failure(self, cause: str, searches: str, *words: str, **variables: str) -> None:
        status, output = self.check(searches, *words, **variables)
        self.assertEqual(status, 1, output)
        self.assertIn(cause, output)

    def test_a_broken_invariant_fails(self) -> None:
        self.expect_failure("run in slot order", "-RULE_NO_SHARED_KEY", "merge")

    def test_a_missing_counterexample_fails(self) -> None:
        self.expect_failure("no counterexample", "+RULE_NO_SHARED_KEY: slot order", "merge")

    def test_a_rule_that_no_search_removes_fails(self) -> None:
        self.expect_failure("no search removes RULE_SEEN_BY_SKIP", "+RULE_NO_SHARED_KEY")

    def test_a_state_that_no_search_reaches_fails(self) -> None:
        self.expect_failure('no search reaches "a command runs early"',
                            "-RULE_NO_SHARED_KEY: slot order")

    def test_an_unknown_switch_is_named(self) -> None:
        self.expect_failure("no switch RULE_NONE", "-RULE_NONE", "merge")

    def test_a_partial_search_says_so_and_passes_only_in_a_soak(self) -> None:
        self.expect_failure("PARTIAL", "LANES=2", "merge", MODEL_STATES="10000")
        status, output = self.check("soak LANES=2", "--soak", MODEL_STATES="10000")
        self.assertEqual(status, 0, output)
        self.assertIn("PARTIAL", output)

    def test_the_faster_accessors_visit_the_states_that_the_stock_ones_do(self) -> None:
        fast, stock = (self.check("LANES=2", "merge", MODEL_STOCK=flag)[1] for flag in "01")
        self.assertIn("exhaustive", fast)
        self.assertEqual(fast.split()[:3], stock.split()[:3])


if __name__ == "__main__":
    unittest.main()

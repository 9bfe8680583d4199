"""Runs the cluster tests, several at a time because they mostly wait."""

import argparse
import sys
import time
import unittest
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import TRANSPORT


def flatten(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for item in suite:
        if isinstance(item, unittest.TestSuite):
            yield from flatten(item)
        else:
            yield item


def passes(test: unittest.TestCase) -> bool:
    result = unittest.TestResult()
    start = time.monotonic()
    test.run(result)
    problems = [text for _, text in result.errors + result.failures + result.skipped]
    verdict = "FAILED" if problems else "ok"
    line = f"{verdict:6} {time.monotonic() - start:6.1f} s  {TRANSPORT}  {test.id()}"
    print("\n".join([line, *problems]) + "\n", end="", flush=True)
    return not problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=4, help="tests at a time (4)")
    parser.add_argument("--directory", default=str(Path(__file__).parent),
                        help="where the files are (beside this one)")
    parser.add_argument("names", nargs="+", metavar="FILE[:PART]",
                        help="test_FILE.py, or those of its tests that have PART in their name")
    options = parser.parse_args()
    tests: list[unittest.TestCase] = []
    for name in options.names:
        file, _, part = name.partition(":")
        suite = unittest.TestLoader().discover(options.directory, f"test_{file}.py")
        chosen = [test for test in flatten(suite) if part in test.id()]
        if not chosen:
            parser.error(f"no test matches {name}")
        tests += chosen
    alone = [test for test in tests if getattr(test, "alone", False)]
    with ThreadPoolExecutor(options.jobs) as pool:
        outcomes = list(pool.map(passes, [test for test in tests if test not in alone]))
    outcomes += map(passes, alone)
    print(f"{TRANSPORT}: {sum(outcomes)} passed, {outcomes.count(False)} failed")
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())

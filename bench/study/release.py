"""Measures this build against the last release's, in turns, and judges whether it has slowed.

Each turn runs the release, this build and the release again, in an order that rotates. The release
against itself shows the noise. A slowdown is reported and is not an error; a failed run is one.
"""

import argparse
import itertools
import math
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import page
from running import BENCH, Failure, bench, output_of, progress

ALLOWANCE = 0.03
CONFIDENCE = 0.95
SIDES = ("release", "this", "release again")

Turn = dict[str, float]  # each side's figure


@dataclass(frozen=True)
class Work:
    label: str
    line: str
    key: str
    worse: int  # the sign of a change for the worse


WORKS = [work for link in ("shm", "tcp") for work in (
    Work(f"Commit median, {link}, µs", f"latency --transport {link}", "p50_us", +1),
    Work(f"Throughput, {link}, ops/s", f"throughput --transport {link}", "ops_per_s", -1))]


def median_interval(values: list[float]) -> tuple[float, float]:
    """Holds the true median with CONFIDENCE, whatever the distribution: how many values lie below
    it is binomial. Too few values bound nothing."""
    count = len(values)
    tails = itertools.accumulate(math.comb(count, below) / 2**count for below in range(count))
    left_out = sum(tail <= (1 - CONFIDENCE) / 2 for tail in tails)
    bounds = [-math.inf, *sorted(values), math.inf]
    return bounds[left_out], bounds[-1 - left_out]


def changes(turns: list[Turn], side: str) -> list[float]:
    return [turn[side] / turn["release"] - 1 for turn in turns]


def with_interval(values: list[float]) -> str:
    low, high = median_interval(values)
    return f"{statistics.median(values):+.1%} ({low:+.1%} to {high:+.1%})"


def verdict(work: Work, turns: list[Turn]) -> str:
    least, most = median_interval([work.worse * change for change in changes(turns, "this")])
    if most <= ALLOWANCE:
        return "met"
    return "**missed**" if least > ALLOWANCE else "**too noisy to tell**"


def row(work: Work, turns: list[Turn]) -> list[str]:
    if not turns:
        return [work.label, "", "", "", "", "**not measured**"]
    medians = (statistics.median(turn[side] for turn in turns) for side in SIDES[:2])
    return [work.label, *map(page.number, medians),
            *(with_interval(changes(turns, side)) for side in SIDES[1:]), verdict(work, turns)]


def measure(arguments: argparse.Namespace, failures: list[str]) -> dict[Work, list[Turn]]:
    """One failure does not cost the other figures."""
    programs = dict(zip(SIDES, (arguments.release, BENCH, arguments.release)))
    turns: dict[Work, list[Turn]] = {work: [] for work in WORKS}
    end = time.monotonic() + 60 * arguments.minutes
    for count, order in enumerate(itertools.cycle(itertools.permutations(SIDES)), 1):
        for work in WORKS:
            line = f"{work.line} --seconds {arguments.seconds}"
            try:
                turns[work].append({side: bench(line, program=programs[side])[0][work.key]
                                    for side in order})
            except Failure as error:
                failures.append(str(error))
        if time.monotonic() > end:
            break
        if count % 10 == 0:
            progress(f"{count} turns; {end - time.monotonic():.0f} s to go")
    return turns


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the release's ringstar-bench")
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--seconds", type=float, default=0.1, help="how long each run is timed")
    parser.add_argument("--minutes", type=float, default=6, help="start no turn after this long")
    arguments = parser.parse_args()
    version = output_of([arguments.release, "--version"]).split()[-1]
    failures: list[str] = []
    turns = measure(arguments, failures)
    text = (f"Taken on {page.hardware()}, in {len(turns[WORKS[0]])} turns of "
            f"{arguments.seconds:g} s a run.\n\n"
            + page.table(["Work", version, "This build", "Change", f"{version} against itself",
                          f"At most {ALLOWANCE:.0%} worse"],
                         (row(work, turns[work]) for work in WORKS)))
    print(text)
    if failures:
        for failure in [*dict.fromkeys(failures), "the page is left as it was"]:
            progress(f"compare-release: {failure}")
        return 1
    page.rewrite(arguments.docs, {"release": text})
    return 0


if __name__ == "__main__":
    sys.exit(main())

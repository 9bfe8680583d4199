"""Measures this build against the last release's, in turns, and judges each work by its target.

Each turn runs the release, this build and the release again, in an order that rotates. The release
against itself shows the noise. A miss is reported and is not an error; a failed run is one.
"""

import argparse
import itertools
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import page
import services
from running import BENCH, Failure, bench, output_of, progress

NO_SLOWER = 1.03
CONFIDENCE = 0.95
LEAST_TURNS = 6  # that give an interval
SIDES = ("release", "this", "release again")

Turn = dict[str, float]  # each side's figure


@dataclass(frozen=True)
class Side:
    is_release: bool
    bench: str
    service: str
    seconds: float
    disk: Path

    def run(self, line: str) -> dict[str, float]:
        seconds = [] if "--seconds" in line else ["--seconds", str(self.seconds)]
        return bench(line, *seconds, program=self.bench)[0]


@dataclass(frozen=True)
class Work:
    label: str
    take: Callable[[Side], float]
    worse: int  # the sign of a change for the worse
    target: float  # the worst ratio to the release that will do
    absolute: bool = False  # ... or the worst figure
    slow: bool = False  # it gets only the least turns


def figure(line: str, key: str) -> Callable[[Side], float]:
    return lambda side: side.run(line)[key]


def tail_over_median(side: Side) -> float:
    run = side.run("throughput --transport tcp --seconds 0.2")
    return run["p99_us"] / run["p50_us"]


def failover_ms(load: str) -> Callable[[Side], float]:
    return lambda side: side.run(
        f"failover --transport shm --load {load} --rounds 1 --seconds 0.02")["p50_us"] / 1e3


def across_75_ms(side: Side) -> float:
    """The release gets the same load, rings and queue."""
    return side.run("throughput --wan --round-trip 75 --replicas 3 --window 32768 --seconds 0.6 "
                    "--warmup 0.2 --set ring-bytes=8MiB --set queue-requests=32768"
                    + ("" if side.is_release else " --set window-entries=32768"))["ops_per_s"]


def on_disk(command: str, key: str, setting: str = "") -> Callable[[Side], float]:
    """Long enough to take in the zeros that are written ahead."""
    return lambda side: side.run(f"{command} --transport tcp --data {side.disk} --seconds 0.3 "
                                 + ("" if side.is_release else setting))[key]


def lock_and_unlock_us(side: Side) -> float:
    with tempfile.TemporaryDirectory(dir=side.disk) as directory:
        return float(services.ringstar_locks(Path(directory), 0.3, side.service)["p50_us"])


def idle_mb(flags: str, release_flags: str) -> Callable[[Side], float]:
    return lambda side: services.idle_bytes(
        side.service, release_flags if side.is_release else flags) / 1e6


WORKS = [
    Work("Commit median, shm, µs", figure("latency --transport shm", "p50_us"), +1, NO_SLOWER),
    Work("Throughput, shm, ops/s", figure("throughput --transport shm", "ops_per_s"), -1, 1.3),
    Work("Commit median, tcp, µs", figure("latency --transport tcp", "p50_us"), +1, NO_SLOWER),
    Work("Throughput, tcp, ops/s", figure("throughput --transport tcp", "ops_per_s"), -1,
         1 / NO_SLOWER),
    Work("p99 over the median, tcp, window 256", tail_over_median, +1, 5, absolute=True),
    Work("Commit median, tcp, disk, µs", on_disk("latency", "p50_us"), +1, 0.8),
    Work("The same with `disk-writes = io-uring`",
         on_disk("latency", "p50_us", "--set disk-writes=io-uring"), +1, 0.8),
    Work("Throughput, tcp, disk, ops/s", on_disk("throughput", "ops_per_s"), -1, 1.5),
    # From the release's 4.4 times etcd's speed to 6.
    Work("Lock and unlock, tcp, disk, µs", lock_and_unlock_us, +1, 4.4 / 6, slow=True),
    Work("kill -9 of the leader to the next write, shm, ms", failover_ms("leader"), +1, 0.5),
    Work("A follower's longest write through that kill, ms", failover_ms("follower"), +1, 0.5),
    Work("One leader over 75 ms, `window-entries = 32768`, ops/s", across_75_ms, -1, 4, slow=True),
    Work("An idle replica of the lock service, resident MB", idle_mb("", ""), +1, 1.1, slow=True),
    Work("The same with `low-memory`, against the least log and queue",
         idle_mb("--low-memory", "--log-bytes 1 --queue-bytes 1MiB"), +1, 16, absolute=True,
         slow=True),
]


def median_interval(values: list[float]) -> tuple[float, float]:
    """Holds the true median with CONFIDENCE, whatever the distribution: how many values lie below
    it is binomial. Too few values bound nothing."""
    count = len(values)
    tails = itertools.accumulate(math.comb(count, below) / 2**count for below in range(count))
    left_out = sum(tail <= (1 - CONFIDENCE) / 2 for tail in tails)
    bounds = [-math.inf, *sorted(values), math.inf]
    return bounds[left_out], bounds[-1 - left_out]


def ratios(turns: list[Turn], side: str) -> list[float]:
    return [turn[side] / turn["release"] for turn in turns]


def with_interval(values: list[float]) -> str:
    low, high = median_interval(values)
    return f"{statistics.median(values):.2f} ({low:.2f} to {high:.2f})"


def verdict(work: Work, turns: list[Turn]) -> str:
    values = [turn["this"] for turn in turns] if work.absolute else ratios(turns, "this")
    least, most = median_interval([work.worse * (value - work.target) for value in values])
    if most <= 0:
        return "met"
    return "**missed**" if least > 0 else "**too noisy to tell**"


def row(work: Work, turns: list[Turn]) -> list[str]:
    if not turns:
        return [work.label, "", "", "", ""]
    medians = (statistics.median(turn[side] for turn in turns) for side in SIDES[:2])
    return [work.label, *map(page.number, medians),
            *(with_interval(ratios(turns, side)) for side in SIDES[1:])]


def judgement(work: Work, turns: list[Turn]) -> str:
    return (f"{work.label}: at {'most' if work.worse > 0 else 'least'} {work.target:.3g}"
            f"{'' if work.absolute else ' times the release'}: {verdict(work, turns)}")


def measure(arguments: argparse.Namespace, failures: list[str]) -> dict[Work, list[Turn]]:
    """One failure does not cost the other figures."""
    release = Side(True, arguments.release, arguments.release_service, arguments.seconds,
                   arguments.disk)
    this = Side(False, BENCH, "build/ringstar", arguments.seconds, arguments.disk)
    sides = dict(zip(SIDES, (release, this, release)))
    turns: dict[Work, list[Turn]] = {work: [] for work in WORKS if arguments.only in work.label}
    end = time.monotonic() + 60 * arguments.minutes
    for count, order in enumerate(itertools.cycle(itertools.permutations(SIDES)), 1):
        works = [work for work in turns if count <= LEAST_TURNS or not work.slow]
        for work in works:
            try:
                turns[work].append({side: work.take(sides[side]) for side in order})
            except Failure as error:
                failures.append(str(error))
        if time.monotonic() > end or not works:
            break
        if count % 5 == 0:
            progress(f"{count} turns; {end - time.monotonic():.0f} s to go")
    return turns


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the release's ringstar-bench")
    parser.add_argument("release_service", help="the release's ringstar")
    parser.add_argument("--only", default="", metavar="TEXT",
                        help="take the rows whose label has this, and leave the page as it is")
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--disk", type=Path, default=Path("build"), help="where the logs go")
    parser.add_argument("--seconds", type=float, default=0.1, help="how long each run is timed")
    parser.add_argument("--minutes", type=float, default=3.3, help="start no turn after this long")
    arguments = parser.parse_args()
    if not any(arguments.only in work.label for work in WORKS):
        parser.error(f"no row's label has '{arguments.only}'")
    version = output_of([arguments.release, "--version"]).split()[-1]
    failures: list[str] = []
    turns = measure(arguments, failures)
    text = (f"Taken on {page.hardware()}, in up to {max(map(len, turns.values()))} turns.\n\n"
            + page.table(["Work", version, "This build", "Ratio", f"{version} against itself"],
                         itertools.starmap(row, turns.items())))
    print(text, "", *itertools.starmap(judgement, turns.items()), sep="\n")
    if failures:
        for failure in [*dict.fromkeys(failures), "the page is left as it was"]:
            progress(f"compare-release: {failure}")
        return 1
    if not arguments.only:
        page.rewrite(arguments.docs, {"release": text})
    return 0


if __name__ == "__main__":
    sys.exit(main())

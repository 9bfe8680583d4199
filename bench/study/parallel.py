"""Measures ParallelRaft and apply threads, each as a ratio to plain Raft* in the same turn."""

import argparse
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

import page
from running import Failure, Result, bench, progress

PROTOCOLS = ["parallel-raft", "parallel-raft-se"]
COLUMNS = [*PROTOCOLS, "raft-star"]
BASE = "base"


@dataclass(frozen=True)
class Work:
    label: str
    line: str
    key: str  # a time, whose ratio is to be at most `bound`; or a rate, at least
    bound: float | None
    threads: int = 1

    def sides(self) -> dict[str, str]:
        """Raft* with the same threads and acks shows how much of a difference is theirs alone."""
        alike = f"{self.line} --set apply-threads={self.threads} --set commit=ack"
        return {BASE: self.line} | {name: f"{alike} --protocol {name}" for name in COLUMNS}


SLEEPER = "open-loop --rate 2000 --beside 64 --beside-sleep 2000"
LARGE = "open-loop --rate 2000 --beside 1MiB"
WORKS = [
    Work("Median beside commands that sleep 2 ms", SLEEPER, "p50_us", 0.1, 4),
    Work("Median beside commands of 1 MiB", LARGE, "p50_us", 0.4),
    Work("The same, both made at a follower", f"{LARGE} --load follower", "p50_us", None),
    Work("Throughput with 100 µs of sleep in each", "throughput --apply-sleep 100", "ops_per_s",
         5, 8),
    Work("Throughput of plain commands", "throughput", "ops_per_s", 0.8),
]

Turns = list[dict[str, Result]]  # each side's run, for each turn


def measure(turns: int, seconds: float, flags: str) -> list[Turns]:
    taken: list[Turns] = [[] for _ in WORKS]
    for turn in range(turns):
        progress(f"turn {turn + 1} of {turns}")
        for work, runs in zip(WORKS, taken):
            sides = list(work.sides().items())[::-1 if turn % 2 else 1]
            runs.append({side: bench(f"{line} --seconds {seconds} {flags}")[0]
                         for side, line in sides})
    return taken


def ratios(work: Work, turns: Turns, side: str) -> list[float]:
    return [turn[side][work.key] / turn[BASE][work.key] for turn in turns]


def row(work: Work, turns: Turns) -> list[str]:
    base = page.number(statistics.median(turn[BASE][work.key] for turn in turns))
    return [work.label, f"{base}{' µs' if work.key == 'p50_us' else '/s'}", str(work.threads),
            *(page.with_spread(ratios(work, turns, side), "x") for side in COLUMNS)]


def verdicts(work: Work, turns: Turns) -> list[str]:
    if work.bound is None:
        return []
    sign, relation = (1, "most") if work.key == "p50_us" else (-1, "least")
    misses = {side: sign * (statistics.median(ratios(work, turns, side)) - work.bound) > 0
              for side in PROTOCOLS}
    return [f"{work.label}, {side}: at {relation} {work.bound:g}x: "
            f"{'**missed**' if missed else 'met'}" for side, missed in misses.items()]


def streams(taken: list[Turns]) -> str:
    """Small commands could also gain by starving the large ones."""
    turns = next(turns for work, turns in zip(WORKS, taken) if work.line == LARGE)
    rates = [page.number(statistics.median(turn[side]["beside_per_s"] for turn in turns))
             for side in [BASE, *PROTOCOLS]]
    return (f"At the leader, the 1 MiB commands went at {rates[0]} a second under `raft-star`, "
            f"{rates[1]} under `{PROTOCOLS[0]}` and {rates[2]} under `{PROTOCOLS[1]}`.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--turns", type=int, default=5, choices=range(1, 21), metavar="N")
    parser.add_argument("--seconds", type=float, default=0.5, help="how long each run is timed")
    parser.add_argument("--flags", default="", help="for every run, as in --flags='--data build'")
    arguments = parser.parse_args()
    try:
        taken = measure(arguments.turns, arguments.seconds, arguments.flags)
    except Failure as error:
        progress(f"compare-parallel: {error}; the page is left as it was")
        return 1
    heading = ["Work", "`raft-star`", "`apply-threads`", *(f"`{name}`" for name in PROTOCOLS),
               "`raft-star`, set alike"]
    flags = f", with `{arguments.flags}`" if arguments.flags else ""
    text = (f"Taken on {page.hardware()}{flags}: medians of {arguments.turns} turns, with the "
            f"lowest and highest ratio.\n\n{page.table(heading, map(row, WORKS, taken))}\n\n"
            f"{streams(taken)}")
    print(text, "", *(line for lines in map(verdicts, WORKS, taken) for line in lines), sep="\n")
    page.rewrite(arguments.docs, {"parallel": text})
    return 0


if __name__ == "__main__":
    sys.exit(main())

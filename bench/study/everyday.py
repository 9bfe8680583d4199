"""Measures what ordinary programs get, beside the last release: default threading, sparse requests.

Both sides run today's benchmark program, each linked with its own library, in alternating order.
"""

import argparse
import json
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

import page
from running import BENCH, Failure, Result, bench, beside_rdma_device, output_of, progress


@dataclass(frozen=True)
class Work:
    label: str
    line: str
    only_here: str = ""  # flags that the other side is run without


SPARSE = "latency --pause 1000"
ASSIST = "--set callers-assist=true"
WORKS = [
    Work("Caller polls, back to back", "latency"),
    Work("The same, five replicas", "latency --replicas 5"),
    Work("The same, seven replicas", "latency --replicas 7"),
    Work("The same, 16 KiB", "latency --size 16384"),
    Work("The same, 16 KiB, `commit = ack`", "latency --size 16384", "--set commit=ack"),
    Work("Default threading, back to back", "latency --from thread"),
    Work("`callers-assist`, back to back", "latency --from thread", ASSIST),
    Work("One request a millisecond, caller polls", SPARSE),
    Work("The same, default threading", f"{SPARSE} --from thread"),
    Work("The same, `callers-assist`", f"{SPARSE} --from thread", ASSIST),
]
DELIVERY = "--set commit=delivery"
VERBS_WORKS = [
    Work("Soft-RoCE, back to back", "latency --transport verbs --floor", DELIVERY),
    Work("Soft-RoCE, one request in 10 ms", "latency --transport verbs --pause 10000", DELIVERY),
]

Pairs = list[tuple[Result, Result]]  # the other side's run and this one's, for each turn


def measure(works: list[Work], other: str, turns: int, seconds: float) -> list[Pairs]:
    pairs: list[Pairs] = [[] for _ in works]
    for turn in range(turns):
        progress(f"turn {turn + 1} of {turns}")
        for work, taken in zip(works, pairs):
            line = f"{work.line} --seconds {seconds}"
            sides = [(other, line), (BENCH, f"{line} {work.only_here}")]
            order = -1 if turn % 2 else 1
            runs = [bench(flags, program=program)[0] for program, flags in sides[::order]][::order]
            taken.append((runs[0], runs[1]))
    return pairs


def row(work: Work, pairs: Pairs) -> list[str]:
    cells = [work.label]
    for key in "p50_us", "p99_us":
        ratios = [this[key] / other[key] for other, this in pairs]
        cells += [page.number(statistics.median(pair[side][key] for pair in pairs))
                  for side in (0, 1)]
        cells.append(f"{statistics.median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})")
    return cells


def table(works: list[Work], pairs: list[Pairs], other: str, this: str) -> str:
    heading = [f"{name} {side}" if side else "Ratio"
               for name in ("p50 µs,", "p99 µs,") for side in (other, this, "")]
    return page.table(["Work", *heading], map(row, works, pairs))


def busiest_share(line: str, seconds: float, first: int) -> float:
    """The largest share of a core that one of the replicas from the `first` on took."""
    run = bench(f"{line} --seconds {seconds} --warmup 0")[0]
    return max(float(replica["cpu_ns"]) for replica in run["by_replica"][first:]) / seconds / 1e9


def on_shm(arguments: argparse.Namespace) -> str:
    pairs = measure(WORKS, arguments.release, arguments.turns, 0.3)
    idle = busiest_share("latency --pause 1000000 --from thread", 3, 0)
    follower = busiest_share("open-loop --rate 1000", 2, 1)
    return (f"Taken on {page.hardware()}: medians of {arguments.turns} turns, with the lowest and "
            f"highest ratio.\n\n{table(WORKS, pairs, 'last release', 'this')}\n\n"
            f"With one request a second, the busiest replica takes {idle:.1%} of a core. With "
            f"1,000, the busier follower takes {follower:.1%}.")


def on_verbs(arguments: argparse.Namespace) -> str:
    command = [sys.executable, "-B", __file__, BENCH, "--turns", str(arguments.turns), "--in-guest"]
    pairs: list[Pairs] = json.loads(output_of(beside_rdma_device(command), 900))
    floors = [statistics.median(pair[side]["floor_ratio"] for pair in pairs[0]) for side in (0, 1)]
    return (f"{table(VERBS_WORKS, pairs, 'ack', 'delivery')}\n\nBack to back, that is "
            f"{floors[0]:.2f}x a bare write's round trip with acks, and {floors[1]:.2f}x on "
            "delivery. The guest's CPU may be emulated: read only the ratios.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="today's ringstar-bench, linked with the release")
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--in-guest", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    try:
        if arguments.in_guest:
            print(json.dumps(measure(VERBS_WORKS, arguments.release, arguments.turns, 1)))
            return 0
        text = f"{on_shm(arguments)}\n\n{on_verbs(arguments)}"
    except Failure as error:
        progress(f"compare-everyday: {error}; the page is left as it was")
        return 1
    print(text)
    page.rewrite(arguments.docs, {"everyday": text})
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""Measures Ringstar beside the floors, libraft, etcd and Redis, in turns, and judges the targets.

The targets are printed only, and a miss is no error. A run that fails or is not verified is one.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import page
import services
from running import Failure, Result, bench, beside_rdma_device, progress, results_of
from targets import TARGETS, Target, Turn, ratio, value

MEMORY = "/dev/shm"
GROWTH_REPLICAS = (3, 5, 7)
GROWTH_SIZES = (8, 64, 1 << 10, 1 << 12, 1 << 16, 1 << 20)


@dataclass(frozen=True)
class Work:
    label: str  # {fabric} stands for what verbs ran on
    run: str
    peer: str = ""
    peer_run: str = ""


ONE_AT_A_TIME = [
    Work("Commit, shm", "shm latency"),
    Work("The same, proposed at a follower", "shm follower"),
    Work("Commit, tcp", "tcp latency", "libraft on tmpfs", "libraft tmpfs latency"),
    Work("Commit, tcp and disk", "disk latency", "libraft", "libraft disk latency"),
    Work("Commit, verbs on {fabric}", "verbs latency", "our tcp there", "guest tcp latency"),
    Work("Read at a follower, shm, `index`", "index reads"),
    Work("The same, `quorum-lease`", "lease reads"),
    Work("Lock and unlock, tcp and disk", "service locks", "etcd", "etcd locks"),
    Work("`kill -9` of the leader to the next write, shm", "failover"),
]
UNDER_LOAD = [
    Work("Commits, shm", "shm throughput"),
    Work("The same, from another thread", "shm thread throughput"),
    Work("The same, Mencius loaded at one replica", "mencius one"),
    Work("Commits, tcp", "tcp throughput", "libraft on tmpfs", "libraft tmpfs throughput"),
    Work("Commits, tcp and disk", "disk throughput", "libraft", "libraft disk throughput"),
    Work("Commits, verbs on {fabric}", "verbs throughput", "`ib_write_bw`", "ib_write_bw"),
    Work("The same, 4 KiB", "verbs throughput 4 KiB", "`ib_write_bw`", "ib_write_bw 4 KiB"),
    Work("Lock service, `SET`, shm", "service shm", "Redis", "redis"),
    Work("The same, tcp", "service tcp", "Redis", "redis"),
    Work("Locks by script, tcp", "service scripts", "Redis", "redis scripts"),
]


def runs_of_a_turn(seconds: float, disk: Path) -> Iterator[tuple[str, Callable[[], Result]]]:
    """Runs that are compared with each other stand side by side."""
    def ours(line: str, *more: str) -> Callable[[], Result]:
        return lambda: bench(line, *more, "--seconds", str(seconds))[0]

    def libraft(directory: Path | str, window: int) -> Callable[[], Result]:
        command = ["build/libraft-bench", str(directory), str(window), str(seconds)]
        return lambda: results_of(command)[0]

    yield "shm latency", ours("latency --floor")
    yield "shm follower", ours("latency --load follower")
    yield "lease reads", ours("reads --reads quorum-lease --floor")
    yield "index reads", ours("reads")
    yield "failover", ours("failover --rounds 3")
    yield "shm thread throughput", ours("throughput --from thread")
    yield "mencius even", ours("open-loop --protocol mencius --load all --size 4KiB --rate 100000")
    yield "mencius one", ours("throughput --protocol mencius")
    yield "shm throughput", ours("throughput")
    yield "libraft tmpfs throughput", libraft(MEMORY, 256)
    yield "tcp throughput", ours("throughput --transport tcp")
    yield "tcp latency", ours("latency --transport tcp --floor")
    yield "libraft tmpfs latency", libraft(MEMORY, 1)
    yield "libraft disk latency", libraft(disk, 1)
    yield "disk latency", ours("latency --transport tcp --data", str(disk))
    yield "disk throughput", ours("throughput --transport tcp --data", str(disk))
    yield "libraft disk throughput", libraft(disk, 256)
    yield "service shm", partial(services.on_ringstar, services.time_sets, "shm")
    yield "redis", partial(services.on_redis, services.time_sets, disk)
    yield "service tcp", partial(services.on_ringstar, services.time_sets, "tcp")
    yield "service scripts", partial(services.on_ringstar, services.time_scripts, "tcp")
    yield "redis scripts", partial(services.on_redis, services.time_scripts, disk)
    yield "service locks", partial(services.ringstar_locks, disk, seconds)
    yield "etcd locks", partial(services.etcd_locks, disk, seconds)


def growth_runs(seconds: float) -> Turn:
    turn = {}
    for replicas in GROWTH_REPLICAS:
        sizes = ",".join(map(str, GROWTH_SIZES if replicas == 3 else [64]))
        for command in ("latency", "throughput"):
            for run in bench(f"{command} --replicas {replicas} --size {sizes} --seconds {seconds}"):
                turn[f"{command} {replicas} {run['size']}"] = run
    return turn


def measure(arguments: argparse.Namespace, failures: list[str]) -> list[Turn]:
    """One failure does not cost the other figures."""
    turns: list[Turn] = []
    start = time.monotonic()

    def attempt(action: Callable[[], None]) -> None:
        try:
            action()
        except (Failure, OSError) as error:
            failures.append(str(error))
            progress(f"  failed: {error}")

    def add_verbs_runs() -> None:
        command = [sys.executable, "-B", "bench/study/verbs.py", str(len(turns)),
                   str(arguments.seconds)]
        for turn, runs in zip(turns, results_of(beside_rdma_device(command, arguments.native))):
            turn.update(runs)

    for count in range(1, arguments.turns + 1):
        if turns and (time.monotonic() - start) * count / len(turns) > 60 * arguments.minutes:
            progress("there is no time for another turn")
            break
        progress(f"turn {count} of {arguments.turns}")
        turn: Turn = {}
        turns.append(turn)
        with tempfile.TemporaryDirectory(dir=arguments.disk) as disk:
            for name, run in runs_of_a_turn(arguments.seconds, Path(disk).resolve()):
                attempt(lambda: turn.update({name: run()}))
        attempt(lambda: turn.update(growth_runs(arguments.seconds / 2)))
    progress("the same number of turns over verbs")
    attempt(add_verbs_runs)
    return turns


def figures(turns: list[Turn], figure: Callable[[Turn], float]) -> list[float]:
    """From the turns that have the runs that it needs."""
    values = []
    for turn in turns:
        try:
            values.append(figure(turn))
        except (KeyError, ZeroDivisionError):
            continue
    return values


def cell(turns: list[Turn], run: str, key: str) -> str:
    values = figures(turns, value(run, key))
    return page.number(statistics.median(values)) if values else ""


def beside_peer(turns: list[Turn], work: Work, key: str) -> list[str]:
    ratios = figures(turns, ratio(key, work.run, work.peer_run))
    if not ratios:
        return ["", ""]
    return [f"{work.peer}: {cell(turns, work.peer_run, key)}", page.with_spread(ratios, "x")]


def latency_row(turns: list[Turn], work: Work, fabric: str) -> list[str]:
    return [work.label.format(fabric=fabric),
            *(cell(turns, work.run, key) for key in ("p50_us", "p99_us")),
            *beside_peer(turns, work, "p50_us"), cell(turns, work.run, "floor_us")]


def rate_row(turns: list[Turn], work: Work, fabric: str) -> list[str]:
    return [work.label.format(fabric=fabric),
            *(cell(turns, work.run, key) for key in ("ops_per_s", "p50_us", "p99_us")),
            *beside_peer(turns, work, "ops_per_s")]


def verdict(turns: list[Turn], target: Target, fabric: str) -> list[str]:
    values = figures(turns, target.figure)
    row = [target.work.format(fabric=fabric), f"{target.relation} {target.bound:g}{target.unit}"]
    if not values:
        return [*row, "", "**not measured**"]
    met = target.met_by(statistics.median(values))
    return [*row, page.with_spread(values, target.unit), "met" if met else "**missed**"]


def describe_device(run: Result | None) -> str:
    if run is None:
        return "The runs over verbs failed."
    text = (f"The verbs rows were taken on {run['fabric']}: device `{run['device']}`, "
            f"driver `{run['driver']}`.")
    if not run["fabric"].startswith("Soft-"):
        return text
    return (f"**No figure here was taken on a real RDMA NIC.** {text}\nIt runs on the CPU, which "
            "in a guest without KVM is itself emulated: read those rows as ratios to\nthe floor "
            "beside them, never as a NIC's.")


def fabric_of(turns: list[Turn]) -> str:
    return str(turns[0].get("verbs latency", {}).get("fabric", "verbs"))


def tables(turns: list[Turn], seconds: float) -> dict[str, str]:
    fabric = fabric_of(turns)
    shapes = [(replicas, 64) for replicas in GROWTH_REPLICAS]
    shapes += [(3, size) for size in GROWTH_SIZES if size != 64]
    growth = [[str(replicas), page.size_name(size),
               *(cell(turns, f"latency {replicas} {size}", key) for key in ("p50_us", "p99_us")),
               cell(turns, f"throughput {replicas} {size}", "ops_per_s")]
              for replicas, size in shapes]
    return {
        "device": f"{describe_device(turns[0].get('verbs latency'))}\n\nTaken on "
                  f"{page.hardware()}: medians of {len(turns)} turns of {seconds:g} s.",
        "latency": page.table(["Work", "p50 µs", "p99 µs", "Peer's p50", "Ratio", "Floor µs"],
                              (latency_row(turns, work, fabric) for work in ONE_AT_A_TIME)),
        "rates": page.table(["Work", "A second", "p50 µs", "p99 µs", "Peer, a second", "Ratio"],
                            (rate_row(turns, work, fabric) for work in UNDER_LOAD)),
        "growth": page.table(["Replicas", "Command", "p50 µs", "p99 µs", "A second, 256 in flight"],
                             growth),
    }


def verdicts(turns: list[Turn]) -> str:
    return page.table(["Work", "Target", "Reached", ""],
                      (verdict(turns, target, fabric_of(turns)) for target in TARGETS))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--disk", default="build", help="a directory on the disk to measure")
    parser.add_argument("--native", action="store_true",
                        help="take the verbs rows on this machine's RDMA device")
    parser.add_argument("--turns", type=int, default=5, choices=range(1, 21), metavar="N")
    parser.add_argument("--seconds", type=float, default=0.5, help="how long each run is timed")
    parser.add_argument("--minutes", type=float, default=3.7,
                        help="start no turn that would end later; those over verbs follow")
    arguments = parser.parse_args()
    failures: list[str] = []
    turns = measure(arguments, failures)
    Path("build/compare.json").write_text(json.dumps(turns))
    parts = tables(turns, arguments.seconds)
    print("\n\n".join([*parts.values(), verdicts(turns)]))
    if failures:
        for failure in failures:
            progress(f"compare: {failure}")
        progress("compare: the page is left as it was")
        return 1
    page.rewrite(arguments.docs, parts)
    return 0


if __name__ == "__main__":
    sys.exit(main())

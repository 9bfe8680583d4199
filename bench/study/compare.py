"""Measures Ringstar beside the floors, libraft, etcd and Redis, in turns, and judges the targets.

A missed target is reported and is not an error. A run that fails or is not verified is one.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import page
import services
from running import Failure, Result, bench, beside_rdma_device, progress, results_of
from targets import TARGETS, Target, Turn

MEMORY = "/dev/shm"
GROWTH_REPLICAS = (3, 5, 7)
GROWTH_SIZES = (8, 64, 1 << 10, 1 << 12, 1 << 16, 1 << 20)

# In the order of the table. {fabric} stands for what verbs ran on.
LABELS = {
    "shm floor": "Floor: shared memory",
    "shm latency": "Ringstar, shm",
    "shm thread": "Ringstar, shm, called from another thread",
    "shm follower": "Ringstar, shm, proposed at a follower",
    "shm throughput": "Ringstar, shm, window 256",
    "shm thread throughput": "Ringstar, shm, window 256, called from another thread",
    "mencius one": "Mencius, shm, window 256 at one replica",
    "mencius even": "Mencius, shm, 4 KiB, 100,000 a second spread over the replicas",
    "lease reads": "Read on a follower, shm, quorum-lease",
    "index reads": "Read on a follower, shm, index",
    "failover": "kill -9 of the leader to the next write, shm",
    "tcp floor": "Floor: TCP on loopback",
    "tcp latency": "Ringstar, tcp",
    "libraft tmpfs latency": "libraft, tmpfs",
    "tcp throughput": "Ringstar, tcp, window 256",
    "libraft tmpfs throughput": "libraft, tmpfs, window 256",
    "disk latency": "Ringstar, tcp, disk",
    "libraft disk latency": "libraft, disk",
    "disk throughput": "Ringstar, tcp, disk, window 256",
    "libraft disk throughput": "libraft, disk, window 256",
    "service shm": "Lock service, shm, SET from 50 clients",
    "service tcp": "Lock service, tcp, SET from 50 clients",
    "redis": "Redis with two asynchronous replicas, SET from 50 clients",
    "service locks": "Lock service, tcp, disk, lock and unlock",
    "etcd locks": "etcd, disk, lock and unlock",
    "verbs floor": "{fabric}: floor, an RDMA write each way",
    "verbs latency": "{fabric}: Ringstar, verbs",
    "guest tcp latency": "{fabric}: Ringstar, tcp in the same guest",
    "verbs throughput": "{fabric}: Ringstar, verbs, window 256",
    "ib_write_bw": "{fabric}: ib_write_bw",
    "verbs throughput 4 KiB": "{fabric}: Ringstar, verbs, window 256, 4 KiB",
    "ib_write_bw 4 KiB": "{fabric}: ib_write_bw, 4 KiB",
}


def runs_of_a_turn(seconds: float, disk: Path) -> Iterator[tuple[str, Callable[[], Result]]]:
    """Runs that are compared with each other stand side by side."""
    def ours(line: str, *more: str) -> Callable[[], Result]:
        return lambda: bench(line, *more, "--seconds", str(seconds))[0]

    def libraft(directory: Path | str, window: int) -> Callable[[], Result]:
        command = ["build/libraft-bench", str(directory), str(window), str(seconds)]
        return lambda: results_of(command)[0]

    yield "shm latency", ours("latency --floor")
    yield "shm thread", ours("latency --from thread")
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
    yield "service shm", partial(services.ringstar_sets, "shm")
    yield "redis", partial(services.redis_sets, disk)
    yield "service tcp", partial(services.ringstar_sets, "tcp")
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
    for turn in turns:
        turn.update({f"{link} floor": {"p50_us": turn[f"{link} latency"]["floor_us"]}
                     for link in ("shm", "tcp", "verbs") if f"{link} latency" in turn})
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


def with_spread(values: list[float], unit: str = "") -> str:
    low, middle, high = map(page.number, (min(values), statistics.median(values), max(values)))
    return f"{middle}{unit}" + (f" ({low} to {high})" if low != high else "")


def cell(turns: list[Turn], run: str, key: str) -> str:
    values = figures(turns, lambda turn: float(turn[run][key]))
    if not values or (run, key) == ("failover", "ops_per_s"):
        return ""
    spread = key in ("p50_us", "ops_per_s")
    return with_spread(values) if spread else page.number(statistics.median(values))


def cells(turns: list[Turn], latency_run: str, rate_run: str) -> list[str]:
    return [*(cell(turns, latency_run, key) for key in ("p50_us", "p99_us", "p999_us")),
            cell(turns, rate_run, "ops_per_s")]


def verdict(turns: list[Turn], target: Target, fabric: str) -> list[str]:
    values = figures(turns, target.figure)
    row = [target.work.format(fabric=fabric), f"{target.relation} {target.bound:g}{target.unit}"]
    if not values:
        return [*row, "", "**not measured**"]
    met = target.met_by(statistics.median(values))
    return [*row, with_spread(values, target.unit), "met" if met else "**missed**"]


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


def tables(turns: list[Turn], seconds: float) -> dict[str, str]:
    verbs = turns[0].get("verbs latency")
    fabric = verbs["fabric"] if verbs else "verbs"
    quantiles = ["p50 µs", "p99 µs", "p99.9 µs"]
    shapes = [(replicas, 64) for replicas in GROWTH_REPLICAS]
    shapes += [(3, size) for size in GROWTH_SIZES if size != 64]
    growth = [[str(replicas), page.size_name(size),
               *cells(turns, f"latency {replicas} {size}", f"throughput {replicas} {size}")]
              for replicas, size in shapes]
    return {
        "device": describe_device(verbs),
        "runs": page.table(["Run", *quantiles, "ops/s"],
                           ([label.format(fabric=fabric), *cells(turns, run, run)]
                            for run, label in LABELS.items())),
        "growth": page.table(["Replicas", "Command", *quantiles, "ops/s, window 256"], growth),
        "targets": f"Taken on {page.hardware()}. Each figure is the median of {len(turns)} turns "
                   f"of {seconds:g} s, with the lowest and the highest in brackets.\n\n"
                   + page.table(["Work", "Target", "Reached", ""],
                                (verdict(turns, target, fabric) for target in TARGETS)),
    }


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
    print("\n\n".join(parts.values()))
    if failures:
        for failure in failures:
            progress(f"compare: {failure}")
        progress("compare: the page is left as it was")
        return 1
    page.rewrite(arguments.docs, parts)
    return 0


if __name__ == "__main__":
    sys.exit(main())

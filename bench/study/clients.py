"""Measures clients: their commit beside a replica's own, YCSB under each read mode, and the pause
in writes when a follower is killed."""

import argparse
import json
import statistics
import sys
from pathlib import Path

import page
from running import Failure, Result, bench, beside_rdma_device, output_of, progress

MODES = ["flair", "quorum-lease", "leader-lease", "log"]
MIXES = [(mix, keys) for mix in "abc" for keys in ("uniform", "zipf")]
FIVE = "--replicas 5 --clients 1"
VERBS = "--transport verbs --set failure-timeout=10s"

Pairs = list[tuple[Result, Result]]  # a replica's own run and a client's, for each turn
Row = list[str]


def commits(flags: str, turns: int, seconds: float) -> Pairs:
    line = f"latency --floor --seconds {seconds} {flags}"
    return [(bench(line)[0], bench(f"{line} --clients 1")[0]) for _ in range(turns)]


def target(label: str, values: list[float], most: float, unit: str, detail: str) -> Row:
    """Prints whether the figure meets its target, which the page leaves out."""
    met = statistics.median(values) <= most
    print(f"{label}: at most {most:g}{unit}: {'met' if met else '**missed**'}")
    return [label, page.with_spread(values, unit), detail]


def describe(pairs: Pairs) -> str:
    own, client, floor = (page.number(statistics.median(pair[side][key] for pair in pairs))
                          for side, key in ((0, "p50_us"), (1, "p50_us"), (1, "floor_us")))
    return f"client {client} µs, replica {own} µs, bare round trip {floor} µs"


def on_shm(turns: int) -> Row:
    pairs = commits("", turns, 0.3)
    extra = [(client["p50_us"] - own["p50_us"]) / client["floor_us"] for own, client in pairs]
    return target("shm: round trips that a client adds to a commit", extra, 1.5, "",
                  describe(pairs))


def on_verbs(turns: int) -> list[Row]:
    command = [sys.executable, "-B", __file__, "--turns", str(turns), "--in-guest"]
    taken: dict[str, Pairs] = json.loads(output_of(beside_rdma_device(command), 900))
    return [target(f"Soft-RoCE, `commit = {commit}`: round trips in a client's commit",
                   [client["floor_ratio"] for _, client in pairs], 3.5, "", describe(pairs))
            for commit, pairs in taken.items()]


def pause(turns: int) -> Row:
    flair, leases = ([bench(f"failover --kill follower --rounds 1 --seconds 0.1 {FIVE} "
                            f"--reads {mode}")[0]["p50_us"] / 1e3 for _ in range(turns)]
                     for mode in MODES[:2])
    return target("Pause in writes when a follower is killed, FLAIR over quorum leases",
                  [ours / theirs for ours, theirs in zip(flair, leases)], 0.1, "",
                  f"{page.number(statistics.median(flair))} ms against "
                  f"{page.number(statistics.median(leases))} ms")


def ycsb(seconds: float) -> tuple[list[Row], str]:
    runs = {(mix, keys, mode): bench(f"ycsb --mix {mix} --keys {keys} --reads {mode} {FIVE} "
                                     f"--seconds {seconds}")[0]
            for mix, keys in MIXES for mode in MODES}
    shares = [target(f"YCSB B, {keys}: reads that the leader serves under FLAIR",
                     [runs["b", keys, "flair"]["leader_read_share"]], 10, "%", "")
              for keys in ("uniform", "zipf")]
    rows = [[f"{mix.upper()}, {keys}"] +
            [f"{page.number(run['ops_per_s'] / 1e6)} ({run['leader_read_share']:.0f}%)"
             for run in (runs[mix, keys, mode] for mode in MODES)] for mix, keys in MIXES]
    return shares, page.table(["YCSB", *(f"`{mode}`" for mode in MODES)], rows)


def measure(turns: int) -> str:
    progress("commits on shm, and on Soft-RoCE")
    rows = [on_shm(turns), *on_verbs(min(turns, 3))]
    progress("YCSB, and killed followers")
    shares, table = ycsb(0.5)
    targets = page.table(["Work", "Figure", "Medians"], [*rows, *shares, pause(turns)])
    return (f"Taken on {page.hardware()}. The CPU under Soft-RoCE may be emulated: read only its "
            f"ratios.\n\n{targets}\n\nMillions of requests a second on shm, and the share of the "
            f"reads that the leader ran:\n\n{table}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--in-guest", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    try:
        if arguments.in_guest:
            print(json.dumps({commit: commits(f"{VERBS} --set commit={commit}", arguments.turns, 1)
                              for commit in ("ack", "delivery")}))
            return 0
        text = measure(arguments.turns)
    except Failure as error:
        progress(f"compare-clients: {error}; the page is left as it was")
        return 1
    print(text)
    page.rewrite(arguments.docs, {"clients": text})
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""The turns of `make compare` that need an RDMA device. Prints one JSON object for each turn.

usage: soft-roce/run -- python3 bench/study/verbs.py TURNS SECONDS
"""

import json
import os
import sys

from running import Result, bench, free_ports, output_of, server, wait_for


def write_bandwidth(size: int, writes: int) -> Result:
    """ib_write_bw with its defaults, each end on a CPU of its own."""
    cpus = sorted(os.sched_getaffinity(0))
    command = ["ib_write_bw", "--rdma_cm", "--CPU-freq", "--output", "message_rate", "--size",
               str(size), "--iters", str(writes), "--port", str(free_ports(1)[0])]
    with server(["taskset", "-c", str(cpus[-1]), *command]):
        text = wait_for("ib_write_bw", lambda: output_of(
            ["taskset", "-c", str(cpus[0]), *command, os.environ["RINGSTAR_ADDR"]]))
    return {"ops_per_s": 1e6 * float(text.split()[-1])}


def turn(seconds: str) -> dict[str, Result]:
    timed = f"--seconds {seconds} --transport"
    small, large = bench(f"throughput --size 64,4KiB {timed} verbs")
    return {"verbs latency": bench(f"latency --floor {timed} verbs")[0],
            "guest tcp latency": bench(f"latency {timed} tcp")[0],
            "verbs throughput": small,
            "verbs throughput 4 KiB": large,
            "ib_write_bw": write_bandwidth(64, 20_000),
            "ib_write_bw 4 KiB": write_bandwidth(4096, 5_000)}


if __name__ == "__main__":
    for _ in range(int(sys.argv[1])):
        print(json.dumps(turn(sys.argv[2])), flush=True)

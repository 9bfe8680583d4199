"""Measures what the runtime's work costs in CPU time, for the cost model.

A request's cost is that of a lease read, which is a request and nothing else. For the other costs,
five replicas run over tcp with spinning off, under loads of very different shapes. Each replica of
each run gives one equation: its CPU time is the sum of its counters, each times its cost.
"""

from dataclasses import dataclass

from running import Result, bench

NAMES = ("message", "request", "entry", "byte")
LOADS = ("--window 1 --size 8", "--window 16 --size 8", "--window 4096 --size 8",
         "--window 4096 --size 8 --load follower", "--window 256 --size 4KiB",
         "--window 256 --size 4KiB --load follower")


@dataclass(frozen=True)
class Costs:
    nanoseconds: dict[str, float]
    errors: list[float]  # of each equation, as a share of its CPU time

    def flags(self, slowdown: float) -> str:
        return " ".join(f"--{name}-ns {ns * slowdown}" for name, ns in self.nanoseconds.items())


def equation(replica: Result) -> list[float]:
    """Scaled so that the right-hand side is 1, and every replica counts alike."""
    counters = (replica["ring_writes"], replica["requests"], replica["commands_applied"],
                replica["bytes_sent"] + replica["bytes_received"])
    return [counter / replica["cpu_ns"] for counter in counters]


def solve(equations: list[list[float]], request_ns: float) -> Costs:
    """Least squares with no negative cost, by improving one cost at a time."""
    costs = [request_ns if name == "request" else 0.0 for name in NAMES]
    unknown = [i for i, name in enumerate(NAMES) if name != "request"]

    def error(row: list[float]) -> float:
        return sum(counter * cost for counter, cost in zip(row, costs)) - 1

    for _ in range(2000):
        for i in unknown:
            slope = sum(row[i] * error(row) for row in equations)
            costs[i] = max(0, costs[i] - slope / sum(row[i] ** 2 for row in equations))
    return Costs(dict(zip(NAMES, costs)), [abs(error(row)) for row in equations])


def measure(seconds: float) -> Costs:
    common = f"--transport tcp --replicas 5 --set spin=1ns --seconds {seconds}"
    reads = bench(f"reads --reads quorum-lease --window 256 {common}")[0]["by_replica"]
    reader = max(reads, key=lambda replica: int(replica["requests"]))
    equations = [equation(replica) for load in LOADS
                 for replica in bench(f"throughput {common} {load}")[0]["by_replica"]]
    return solve(equations, reader["cpu_ns"] / reader["requests"])

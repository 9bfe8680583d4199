"""The speed targets. Each is judged by the median, over the turns, of a figure from one turn."""

from collections.abc import Callable
from dataclasses import dataclass

from running import Result

Turn = dict[str, Result]


@dataclass(frozen=True)
class Target:
    work: str  # {fabric} stands for what verbs ran on
    figure: Callable[[Turn], float]
    unit: str
    relation: str  # "at most", "at least" or "below"
    bound: float

    def met_by(self, value: float) -> bool:
        return {"at most": value <= self.bound, "at least": value >= self.bound,
                "below": value < self.bound}[self.relation]


def value(run: str, key: str, scale: float = 1) -> Callable[[Turn], float]:
    return lambda turn: scale * float(turn[run][key])


def ratio(key: str, run: str, other: str, scale: float = 1) -> Callable[[Turn], float]:
    return lambda turn: scale * float(turn[run][key] / turn[other][key])


def latency(run: str, other: str) -> Callable[[Turn], float]:
    return ratio("p50_us", run, other)


def rate(run: str, other: str, scale: float = 1) -> Callable[[Turn], float]:
    return ratio("ops_per_s", run, other, scale)


def shm_allowance(times: float, plus_us: float) -> Callable[[Turn], float]:
    def share(turn: Turn) -> float:
        run = turn["shm latency"]
        return float(run["p50_us"] / max(times * run["floor_us"], run["floor_us"] + plus_us))
    return share


def reads_without_lease(turn: Turn) -> float:
    follower = turn["lease reads"]["by_replica"][1]
    return float(follower["requests"] - follower["reads_by_lease"])


def messages_per_million_reads(turn: Turn) -> float:
    follower = turn["lease reads"]["by_replica"][1]
    return float(1e6 * follower["messages_sent"] / follower["requests"])


TARGETS = [
    Target("Commit median, shm, over the larger of 2.5x the floor and the floor + 0.5 µs",
           shm_allowance(2.5, 0.5), "x", "at most", 1),
    Target("Throughput, shm, over libraft on tmpfs",
           rate("shm throughput", "libraft tmpfs throughput"), "x", "at least", 150),
    Target("Commit median, {fabric}, over a bare RDMA write round trip",
           value("verbs latency", "floor_ratio"), "x", "at most", 2),
    Target("Commit median, {fabric}, over our tcp link in the same guest",
           latency("verbs latency", "guest tcp latency"), "x", "below", 1),
    Target("Throughput, {fabric}, over ib_write_bw's 64-byte message rate",
           rate("verbs throughput", "ib_write_bw"), "x", "at least", 4),
    Target("4 KiB commands, {fabric}, bytes to both followers over ib_write_bw's at 4 KiB",
           rate("verbs throughput 4 KiB", "ib_write_bw 4 KiB", 2), "x", "at least", 0.7),
    Target("Commit median, tcp, over libraft on tmpfs",
           latency("tcp latency", "libraft tmpfs latency"), "x", "at most", 0.5),
    Target("p99 over the median at window 256, tcp",
           lambda turn: float(turn["tcp throughput"]["p99_us"] / turn["tcp throughput"]["p50_us"]),
           "x", "at most", 5),
    Target("Commit median, tcp and disk, over libraft on disk",
           latency("disk latency", "libraft disk latency"), "x", "at most", 1),
    Target("Throughput, tcp and disk, over libraft on disk",
           rate("disk throughput", "libraft disk throughput"), "x", "at least", 10),
    Target("Group commit: a window of 256 over one at a time, tcp and disk",
           rate("disk throughput", "disk latency"), "x", "at least", 50),
    Target("kill -9 of the leader to the next write, shm",
           value("failover", "p50_us", 1e-3), " ms", "at most", 10),
    Target("Lease read median on a follower, over the shm floor",
           value("lease reads", "floor_ratio"), "x", "below", 1),
    Target("Of those reads, how many had to ask another replica",
           reads_without_lease, "", "at most", 0),
    Target("Messages from that follower (heartbeats, renewals) for a million reads",
           messages_per_million_reads, "", "below", 1000),
    Target("Mencius loaded at one replica, throughput over Raft\\*, shm",
           rate("mencius one", "shm throughput"), "x", "at least", 0.5),
    Target("Mencius loaded evenly, 4 KiB: bytes from the busiest replica over the mean",
           value("mencius even", "busiest_over_mean_bytes"), "x", "at most", 1.2),
    Target("Lock service on shm, SET from 50 clients, over Redis with two asynchronous replicas",
           rate("service shm", "redis"), "x", "at least", 1),
    Target("The same on tcp", rate("service tcp", "redis"), "x", "at least", 1),
    Target("Locks by script on tcp, over the same Redis",
           rate("service scripts", "redis scripts"), "x", "at least", 0.7),
    Target("Lock and unlock on disk, one client: etcd's median over ours",
           latency("etcd locks", "service locks"), "x", "at least", 6),
]

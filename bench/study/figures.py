"""Measures, writes the data to docs/figures/, plots it, and rewrites the page's tables."""

import argparse
import csv
import itertools
import statistics
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import costs
import page
from running import Failure, Result, bench, beside_rdma_device, output_of, progress, results_of

PLOTS = Path(__file__).parent / "plots"
QUANTILES = ("p50_us", "p99_us", "p999_us")
SIZES = ",".join(str(8 << shift) for shift in (0, 3, 5, 7, 9, 11, 13, 15, 17))
LOAD_SHARES = (0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1)

# At its real speed no feasible number of clients keeps a CPU busy across such round trips.
SLOWDOWN = 100
CPU_BOUND_CLIENTS = (50, 1000, 3000, 6000, 12000, 20000)
FEW_CLIENTS = 1000
NETWORK_BOUND_CLIENTS = (50, 200, 500, 1200, 2400)

READERS = {"Raft*-PQL": "--reads quorum-lease", "Raft*-LL": "--reads leader-lease",
           "Raft*": "--reads log", "Raft": "--protocol raft --reads log"}
WRITERS = {"Raft*-M-0%": "--protocol mencius --conflict 0",
           "Raft*-M-100%": "--protocol mencius --conflict 100",
           "Raft-Oregon": "--protocol raft", "Raft*-Oregon": "--protocol raft-star",
           "Raft-Seoul": "--protocol raft --leader 5"}
READ_SHARES = (50, 90, 99)
CONFLICTS = (0, 5, 10, 25, 50)

RACK = "--rack-ns 5000 --mbit 10000 --seconds 0.03"
RACK_READS = ("flair", "quorum-lease", "leader-lease", "log")
MIXES = {"A": 50, "B": 95, "C": 100}
KEYS = ("uniform", "zipf")
WINDOWS = (256, 2048, 16384)  # the library's own, and then enough to keep five CPUs busy
FLAIR_CLAIMS = (("C", "leader-lease", 4.7), ("C", "quorum-lease", 1), ("B", "leader-lease", 2.4),
                ("B", "quorum-lease", 1.46), ("A", "quorum-lease", 1.13))

Row = Sequence[str | float]


class Album:
    """A directory of data files, and of the pictures that are drawn from them."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        directory.mkdir(parents=True, exist_ok=True)

    def save(self, name: str, heading: Sequence[str], rows: Iterable[Row]) -> None:
        with open(self.directory / f"{name}.csv", "w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(heading)
            writer.writerows([round(cell, 3) if isinstance(cell, float) else cell for cell in row]
                             for row in rows)

    def draw(self, name: str) -> None:
        directory = str(self.directory).replace("'", "''")
        output_of(["gnuplot", "-e", f"directory = '{directory}'", str(PLOTS / "style.gp"),
                   str(PLOTS / f"{name}.gp")])


def run_all(run: Callable[[str], Result], lines: Iterable[str], at_once: int) -> dict[str, Result]:
    unique = list(dict.fromkeys(lines))
    with ThreadPoolExecutor(at_once) as pool:
        return dict(zip(unique, pool.map(run, unique)))


def across_sites(lines: Iterable[str], seconds: float) -> dict[str, Result]:
    """These runs mostly wait for their links, so two at once do not disturb each other."""
    return run_all(lambda line: bench(f"ycsb --wan --warmup 1 --seconds {seconds} {line}")[0],
                   lines, 2)


def model_runs(lines: Iterable[str]) -> dict[str, Result]:
    """Huge pages spare the model most of its page faults, which are most of its time."""
    command = ["env", "GLIBC_TUNABLES=glibc.malloc.hugetlb=1", "build/ringstar-model"]
    return run_all(lambda line: results_of([*command, *line.split()])[0], lines, 2)


def simulated(lines: Iterable[str]) -> dict[str, float]:
    return {line: result["ops_per_s"] for line, result in model_runs(lines).items()}


def size_sweep(album: Album, seconds: float) -> None:
    line = f"latency --size {SIZES} --seconds {seconds} --transport"
    runs = bench(f"{line} shm") + bench(f"{line} tcp")
    runs += results_of(beside_rdma_device(
        ["build/ringstar-bench", *line.split(), "verbs", "--json"]))
    keys = ("transport", "size", *QUANTILES)
    album.save("sizes", keys, ([run[key] for key in keys] for run in runs))
    album.draw("sizes")


def load_curves(album: Album, seconds: float) -> None:
    runs = []
    for transport in ("shm", "tcp"):
        flags = f"--transport {transport} --seconds {seconds}"
        peak = bench(f"throughput --window 4096 {flags}")[0]["ops_per_s"]
        rates = ",".join(str(round(peak * share)) for share in LOAD_SHARES)
        runs += bench(f"open-loop --rate {rates} {flags}")
    keys = ("transport", "offered_per_s", "ops_per_s", *QUANTILES)
    album.save("load", keys, ([run[key] for key in keys] for run in runs))
    album.draw("load")


def save_latencies(album: Album, name: str, runs: dict[str, Result], operation: str) -> list[Row]:
    columns = [f"{site}_{operation}_{quantile}" for site in ("leader", "follower")
               for quantile in ("p50", "p90", "p99")]
    rows: list[Row] = [[system, *(run[f"{column}_us"] / 1e3 for column in columns)]
                       for system, run in runs.items()]
    album.save(name, ["system", *(f"{column}_ms" for column in columns)], rows)
    return rows


def lease_figure(album: Album, cpu: costs.Costs, seconds: float) -> list[Row]:
    """The paper's Figure 9. Returns its ratios beside ours."""
    runs = across_sites(READERS.values(), seconds)
    by_system = {system: runs[flags] for system, flags in READERS.items()}
    save_latencies(album, "leases-reads", by_system, "read")
    save_latencies(album, "leases-writes", by_system, "write")

    peak = CPU_BOUND_CLIENTS[-1]

    def line(system: str, share: int, conflict: int, clients: int = peak) -> str:
        return (f"{READERS[system]} --read-share {share} --conflict {conflict} "
                f"--clients {clients} --seconds 8 {cpu.flags(SLOWDOWN)}")

    rates = simulated([*(line(system, share, 5) for system in READERS for share in READ_SHARES),
                       *(line(system, 90, conflict, clients) for system in ("Raft*-PQL", "Raft")
                         for conflict in CONFLICTS for clients in (peak, FEW_CLIENTS))])

    def speedup(share: int, conflict: int, clients: int = peak) -> float:
        return (rates[line("Raft*-PQL", share, conflict, clients)]
                / rates[line("Raft", share, conflict, clients)])

    album.save("leases-throughput", ["read_percent", *READERS],
               ([share, *(rates[line(system, share, 5)] for system in READERS)]
                for share in READ_SHARES))
    album.save("leases-conflicts",
               ["conflict_percent", *(f"{count} clients a site" for count in (peak, FEW_CLIENTS))],
               ([conflict, speedup(90, conflict), speedup(90, conflict, FEW_CLIENTS)]
                for conflict in CONFLICTS))
    album.draw("leases")
    return [["Quorum leases, 90% reads", 1.6, speedup(90, 5)],
            ["Quorum leases, 99% reads", 1.9, speedup(99, 5)]]


def save_throughputs(album: Album, name: str, flags: str, clients: Sequence[int]) -> float:
    """Returns Mencius's peak over that of Raft led from Oregon."""
    def line(system: str, count: int) -> str:
        return f"{WRITERS[system]} --clients {count} {flags}"

    rates = simulated(line(system, count) for system in WRITERS for count in clients)
    album.save(name, ["clients_per_site", *WRITERS],
               ([count, *(rates[line(system, count)] for system in WRITERS)] for count in clients))
    peaks = {system: max(rates[line(system, count)] for count in clients) for system in WRITERS}
    return peaks["Raft*-M-0%"] / peaks["Raft-Oregon"]


def mencius_figure(album: Album, cpu: costs.Costs, seconds: float) -> list[Row]:
    """The paper's Figure 10. Returns its ratios beside ours."""
    for size in (8, 4096):
        lines = {system: f"--read-share 0 --size {size} {flags}"
                 for system, flags in WRITERS.items()}
        runs = across_sites(lines.values(), seconds)
        save_latencies(album, f"mencius-latency-{size}",
                       {system: runs[line] for system, line in lines.items()}, "write")
    cpu_bound = save_throughputs(album, "mencius-cpu", f"--seconds 8 {cpu.flags(SLOWDOWN)}",
                                 CPU_BOUND_CLIENTS)
    network_bound = save_throughputs(album, "mencius-network", f"--size 4096 {cpu.flags(1)}",
                                     NETWORK_BOUND_CLIENTS)
    album.draw("mencius")
    return [["Mencius, CPU-bound", 1.34, cpu_bound], ["Mencius, network-bound", 1.7, network_bound]]


def flair_figure(album: Album, cpu: costs.Costs) -> str:
    """Figures 1 and 2 of FLAIR's report. Returns a table of its ratios beside ours."""
    lines = {(mix, keys, reads, window):
             f"{RACK} --read-share {share} --zipf {KEYS.index(keys)} --reads {reads} "
             f"--clients {window} --window {window} {cpu.flags(1)}"
             for (mix, share), keys, reads, window
             in itertools.product(MIXES.items(), KEYS, RACK_READS, WINDOWS)}
    runs = model_runs(lines.values())
    album.save("flair-runs", ["mix", "keys", "reads", "window", "ops_per_s", "leader_reads"],
               ([*case, runs[line]["ops_per_s"], runs[line]["leader_reads"]]
                for case, line in lines.items()))

    def rate(mix: str, keys: str, reads: str, windows: Sequence[int] = WINDOWS) -> float:
        return max(float(runs[lines[mix, keys, reads, window]]["ops_per_s"]) for window in windows)

    def ratio(mix: str, keys: str, other: str, windows: Sequence[int]) -> str:
        return page.number(rate(mix, keys, "flair", windows) / rate(mix, keys, other, windows))

    for keys in KEYS:
        album.save(f"flair-{keys}", ["mix", *RACK_READS],
                   ([mix, *(rate(mix, keys, reads) for reads in RACK_READS)] for mix in MIXES))
    album.draw("flair")
    columns = (("uniform", WINDOWS), ("zipf", WINDOWS), ("uniform", WINDOWS[:1]))
    return page.table(["FLAIR's throughput", "The report", "Simulated: peak", "... with Zipf keys",
                       f"... with {WINDOWS[0]} requests in flight"],
                      ([f"On {mix}, over `{other}`", f"{claim}x",
                        *(f"{ratio(mix, keys, other, windows)}x" for keys, windows in columns)]
                       for mix, other, claim in FLAIR_CLAIMS))


def tables(cpu: costs.Costs, ratios: list[Row]) -> dict[str, str]:
    measured = page.table([f"Each {name}" for name in cpu.nanoseconds],
                          [[f"{page.number(ns)} ns" for ns in cpu.nanoseconds.values()]])
    return {
        "costs": f"{measured}\n\nTaken on {page.hardware()}. These costs predict a replica's CPU "
                 f"time in those runs with a median error of {statistics.median(cpu.errors):.0%}, "
                 f"and {max(cpu.errors):.0%} at worst.",
        "ratios": page.table(["Peak throughput over Raft's", "The paper", "Ringstar, simulated"],
                             ([str(work), f"{paper}x", f"{page.number(float(ours))}x"]
                              for work, paper, ours in ratios)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the results go")
    parser.add_argument("--seconds", type=float, default=0.5, help="how long each run is timed")
    parser.add_argument("--wan-seconds", type=float, default=4, help="... and each across sites")
    arguments = parser.parse_args()
    album = Album(arguments.docs / "figures")
    progress("latency by size")
    size_sweep(album, arguments.seconds)
    progress("latency against load")
    load_curves(album, arguments.seconds)
    progress("the runtime's costs")
    cpu = costs.measure(arguments.seconds)
    progress("quorum leases")
    ratios = lease_figure(album, cpu, arguments.wan_seconds)
    progress("Mencius")
    ratios += mencius_figure(album, cpu, arguments.wan_seconds)
    progress("FLAIR")
    parts = tables(cpu, ratios) | {"flair": flair_figure(album, cpu)}
    progress("elections")
    parts["elections"] = output_of("build/ringstar-sim --elections --seeds 1..300".split()).strip()
    page.rewrite(arguments.docs, parts)
    print("\n\n".join([*parts.values(), f"The pictures and their data are in {album.directory}."]))


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"figures: {failure}")

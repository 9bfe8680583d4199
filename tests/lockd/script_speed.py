"""Times locks by script beside Redis with two asynchronous replicas, in turns.

usage: script_speed.py [ROUNDS [SECONDS [OTHER_RINGSTAR]]]; use `make compare-scripts`."""
import contextlib
import statistics
import subprocess
import sys
import tempfile

from harness import PLAIN_RINGSTAR, Cluster, reserve_port, until
from resp import Client


def load(port, seconds):
    return float(subprocess.check_output(["build/script-load", str(port), "50", seconds]))


def ringstar(program, seconds):
    cluster = Cluster(program=program, transport="tcp", log_bytes="32MiB")
    with contextlib.closing(cluster):
        return load(cluster.port(cluster.leader()), seconds)


def replicas_online(port):
    with Client(port) as client:
        return client("INFO").count(b"state=online")


def redis(seconds):
    with contextlib.ExitStack() as stack:
        ports = [stack.enter_context(reserve_port()).getsockname()[1] for _ in range(3)]
        for port in ports:
            follows = ["--replicaof", "127.0.0.1", str(ports[0])] if port != ports[0] else []
            server = stack.enter_context(subprocess.Popen(
                ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "",
                 "--repl-diskless-sync", "no", *follows], stdout=subprocess.DEVNULL,
                cwd=stack.enter_context(tempfile.TemporaryDirectory())))
            stack.callback(server.kill)
        until(lambda: replicas_online(ports[0]) == 2, "Redis's replicas follow")
        return load(ports[0], seconds)


def main(rounds="7", seconds="4", *others):
    programs = [PLAIN_RINGSTAR, *others]
    rates = []
    for _ in range(int(rounds)):
        rates.append([redis(seconds), *(ringstar(program, seconds) for program in programs)])
        print(*(f"{rate:.0f}" for rate in rates[-1]), flush=True)
    for n, name in enumerate(["Redis", *programs]):
        ratios = sorted(row[n] / row[0] for row in rates)
        print(f"{name}: {statistics.median(row[n] for row in rates):.0f} calls a second, "
              f"{statistics.median(ratios):.2f}x ({ratios[0]:.2f} to {ratios[-1]:.2f})")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Times the lock service beside Redis and etcd: three processes each, on loopback, unpinned."""

import base64
import contextlib
import csv
import http.client
import io
import json
import math
import socket
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from running import Failure, Result, free_ports, output_of, server, wait_for

SET_REQUESTS = 150_000


def info(port: int) -> str:
    return output_of(["redis-cli", "-p", str(port), "INFO"])


def time_calls(call: Callable[[], None], seconds: float) -> Result:
    for _ in range(20):
        call()
    times = []
    end = time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        call()
        times.append(time.perf_counter() - start)
    times.sort()
    shares = {"p50_us": 0.5, "p99_us": 0.99, "p999_us": 0.999}
    result = {key: 1e6 * times[math.ceil(share * len(times)) - 1] for key, share in shares.items()}
    return result | {"ops_per_s": len(times) / sum(times)}


def time_sets(port: int) -> Result:
    """redis-benchmark fails if any reply is an error."""
    text = output_of(["redis-benchmark", "-p", str(port), "-t", "set", "-c", "50", "-d", "64",
                      "-r", "100000", "-n", str(SET_REQUESTS), "--csv"])
    row = next(csv.DictReader(io.StringIO(text)))
    return {"ops_per_s": float(row["rps"]), "p50_us": 1e3 * float(row["p50_latency_ms"]),
            "p99_us": 1e3 * float(row["p99_latency_ms"])}


def time_scripts(port: int) -> Result:
    return {"ops_per_s": float(output_of(["build/script-load", str(port), "50", "1"]))}


@contextlib.contextmanager
def lock_service(transport: str, directory: Path | None, program: str = "build/ringstar",
                 flags: str = "") -> Iterator[int]:
    """Yields the leader's port."""
    ports = free_ports(6)
    peers = ",".join(f"{i + 1}=127.0.0.1:{ports[3 + i]}" for i in range(3))
    with contextlib.ExitStack() as stack:
        for i in range(3):
            storage = ["--data", str(directory / f"ringstar-{i}")] if directory else ["--memory"]
            stack.enter_context(server(
                [program, "serve", "--id", str(i + 1), "--peers", peers, "--listen",
                 f"127.0.0.1:{ports[i]}", "--transport", transport, *storage, *flags.split()]))
        yield wait_for("the lock service", lambda: next(
            (port for port in ports[:3] if "ringstar_role:leader" in info(port)), None))


def on_ringstar(load: Callable[[int], Result], transport: str) -> Result:
    with lock_service(transport, None) as port:
        return load(port)


def on_redis(load: Callable[[int], Result], directory: Path) -> Result:
    primary, *replicas = free_ports(3)

    def redis(port: int) -> list[str]:
        return ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir",
                str(directory), "--dbfilename", f"{port}.rdb", "--repl-diskless-sync", "no"]

    with contextlib.ExitStack() as stack:
        stack.enter_context(server(redis(primary)))
        wait_for("Redis", lambda: info(primary))
        for port in replicas:
            stack.enter_context(server([*redis(port), "--replicaof", "127.0.0.1", str(primary)]))
        wait_for("Redis's replicas", lambda: info(primary).count("state=online") == 2)
        result = load(primary)
    return result


def idle_bytes(program: str, flags: str) -> int:
    """The resident memory of the leader of a new cluster."""
    with lock_service("shm", None, program, flags) as port:
        pid = info(port).partition("process_id:")[2].split()[0]
        status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(status.partition("VmRSS:")[2].split()[0])


def ringstar_locks(directory: Path, seconds: float, program: str = "build/ringstar") -> Result:
    with (lock_service("tcp", directory, program) as port,
          socket.create_connection(("127.0.0.1", port), timeout=30) as connection,
          connection.makefile("rb") as replies):

        def lock_and_unlock() -> None:
            for command in (b"LOCK.ACQUIRE name owner 60000\r\n", b"LOCK.RELEASE name owner\r\n"):
                connection.sendall(command)
                reply = replies.readline()
                if not reply.startswith(b":") or int(reply[1:]) < 1:
                    raise Failure(f"the lock service answered {reply!r} to {command!r}")

        return time_calls(lock_and_unlock, seconds)


def post(connection: http.client.HTTPConnection, path: str, body: Result) -> Any:
    connection.request("POST", path, json.dumps(body).encode())
    response = connection.getresponse()
    reply = json.load(response)
    if response.status != 200:
        raise Failure(f"etcd answered {reply} to {path}")
    return reply


def etcd_leader(ports: list[int]) -> int | None:
    for port in ports:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 30)) as connection:
            status = post(connection, "/v3/maintenance/status", {})
        if status.get("leader") == status["header"]["member_id"]:
            return port
    return None


def etcd_locks(directory: Path, seconds: float) -> Result:
    ports = free_ports(6)
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    members = ",".join(f"etcd-{i}={urls[3 + i]}" for i in range(3))
    with contextlib.ExitStack() as stack:
        for i in range(3):
            stack.enter_context(server(
                ["etcd", "--name", f"etcd-{i}", "--data-dir", str(directory / f"etcd-{i}"),
                 "--listen-client-urls", urls[i], "--advertise-client-urls", urls[i],
                 "--listen-peer-urls", urls[3 + i], "--initial-advertise-peer-urls", urls[3 + i],
                 "--initial-cluster", members]))
        port = wait_for("etcd", lambda: etcd_leader(ports[:3]))
        connection = http.client.HTTPConnection("127.0.0.1", port, 30)
        stack.callback(connection.close)
        lease = post(connection, "/v3/lease/grant", {"TTL": 600})["ID"]
        request = {"name": base64.b64encode(b"name").decode(), "lease": lease}

        def lock_and_unlock() -> None:
            key = post(connection, "/v3/lock/lock", request)["key"]
            post(connection, "/v3/lock/unlock", {"key": key})

        result = time_calls(lock_and_unlock, seconds)
    return result

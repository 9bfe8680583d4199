"""Runs the programs that are measured, and reads their results."""

import contextlib
import ctypes
import json
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Result = dict[str, Any]

BENCH = "build/ringstar-bench"
DEADLINE_SECONDS = 300
PR_SET_PDEATHSIG = 1


class Failure(Exception):
    """A measurement could not be made, or was not verified."""


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def output_of(command: Sequence[str], deadline_seconds: float = DEADLINE_SECONDS) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=deadline_seconds)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Failure(str(error)) from error
    if done.returncode != 0:
        raise Failure(f"{' '.join(command)} exited with {done.returncode}: {done.stderr.strip()}")
    return done.stdout


def results_of(command: Sequence[str]) -> list[Result]:
    return [json.loads(line) for line in output_of(command).splitlines()]


def bench(line: str, *more: str, program: str = BENCH) -> list[Result]:
    """ringstar-bench exits with 0 only if every run was verified."""
    runs = results_of([program, *line.split(), *more, "--json"])
    for run in runs:
        elections = sum(replica["elections"] for replica in run.get("by_replica", []))
        if elections or run.get("failed") or not run.get("settled", True):
            raise Failure(f"`{line}` had an election, a failed request or an unsettled start")
    return runs


def beside_rdma_device(command: Sequence[str], native: bool = False) -> list[str]:
    return ["soft-roce/run", *(["--native"] if native else []), "--", *command]


@contextlib.contextmanager
def server(command: Sequence[str]) -> Iterator[subprocess.Popen[bytes]]:
    """A process that ends with the block, or with this program."""
    prctl = ctypes.CDLL(None).prctl
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                          preexec_fn=lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL)) as process:
        try:
            yield process
        finally:
            process.kill()


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0)))
                   for _ in range(count)]
        ports = [bound.getsockname()[1] for bound in sockets]
    return ports


def wait_for(what: str, attempt: Callable[[], Any]) -> Any:
    """The first true value of `attempt`, which may fail while a server starts."""
    deadline = time.monotonic() + 30
    cause = ""
    while time.monotonic() < deadline:
        try:
            if value := attempt():
                return value
        except (OSError, Failure) as error:
            cause = f": {error}"
        time.sleep(0.1)
    raise Failure(f"gave up waiting for {what}{cause}")

"""What a test can do with a running lab: run commands, shape links and switch power.

All state is in the lab's directory, which the guests share, so a client works inside or outside.
"""

import os
import shlex
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from . import LabError

SUBNET = "192.0.2"  # reserved for documentation, and it never leaves the lab
MAX_HOSTS = 9
POLL_SECONDS = 0.02
PATIENCE_SECONDS = 300  # for a boot or a short command, on a machine that may be very busy


def address_of(host: int) -> str:
    return f"{SUBNET}.{host}"


def wait_until(condition: Callable[[], bool], what: str, seconds: float = PATIENCE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise LabError(f"waited {seconds:g} s for {what}")
        time.sleep(POLL_SECONDS)


def exports(variables: Mapping[str, str]) -> str:
    return "".join(f"export {name}={shlex.quote(value)}\n" for name, value in variables.items()
                   if name.isascii() and name.isidentifier())


class Job:
    """A command in a guest. Its output collects in the files `stdout` and `stderr`."""

    def __init__(self, lab: "Lab", host: int, directory: Path) -> None:
        self.host = host
        self.stdout = directory / "stdout"
        self.stderr = directory / "stderr"
        self._lab = lab
        self._directory = directory

    def status(self) -> int | None:
        """The exit status as a shell gives it, or None if the command has not exited."""
        return self._number("status")

    def running(self) -> bool:
        return self.status() is None and self._lab.boot_of(self.host) == self._directory.parent

    def wait(self) -> int | None:
        """Returns the exit status, or None if the guest lost power first."""
        wait_until(lambda: not self.running(), f"a command on host {self.host} to end")
        return self.status()

    def output(self) -> str:
        """Waits for the command, which must succeed, and returns what it printed."""
        status = self.wait()
        if status != 0:
            raise LabError(f"a command on host {self.host} ended with {status}: "
                           + self.stderr.read_text(errors="replace").strip())
        return self.stdout.read_text(errors="replace")

    def signal(self, name: str = "KILL") -> None:
        """Signals the command and its children."""
        wait_until(lambda: self._number("pid") is not None or not self.running(), "a job to start")
        if self.running():
            self._lab.start(self.host, ["kill", "-s", name, "--", f"-{self._number('pid')}"],
                            builtin=True).wait()

    def _number(self, name: str) -> int | None:
        text = (self._directory / name).read_text()
        return int(text) if text.endswith("\n") else None


class Lab:
    def __init__(self, directory: Path | None = None) -> None:
        if directory is None and "RINGSTAR_LAB" not in os.environ:
            raise LabError("no lab is running; start this with `soft-roce/run --hosts N --drive`")
        self._directory = directory or Path(os.environ["RINGSTAR_LAB"])
        self.hosts = range(1, int((self._directory / "hosts").read_text()) + 1)

    def boot_of(self, host: int) -> Path | None:
        """The directory of a host's present boot, or None while it is off."""
        self._check(host)
        try:
            return self._directory / os.readlink(self._directory / f"host{host}")
        except FileNotFoundError:
            return None

    def ready(self, host: int) -> bool:
        boot = self.boot_of(host)
        return boot is not None and (boot / "ready").exists()

    def prepare(self, host: int, command: Sequence[str], builtin: bool = False) -> Job:
        """Writes a job's directory; the lab's owner then tells the guest of it."""
        boot = self.boot_of(host)
        if boot is None or not self.ready(host):
            raise LabError(f"host {host} is off")
        job = Path(tempfile.mkdtemp(prefix="job", dir=boot))
        for name in ("stdout", "stderr", "pid", "status"):
            (job / name).touch()
        script = (f"echo $$ >/run/lab/{boot.name}/{job.name}/pid\n"
                  ". /run/lab/environment\n"
                  + exports({"RINGSTAR_HOST": str(host), "RINGSTAR_ADDR": address_of(host)})
                  + ("" if builtin else "exec ") + shlex.join(command) + "\n")
        (job / "script").write_bytes(os.fsencode(script))
        return Job(self, host, job)

    def start(self, host: int, command: Sequence[str], builtin: bool = False) -> Job:
        job = self.prepare(host, command, builtin)
        self._request("start", host, job.stdout.parent.name)
        return job

    def run(self, host: int, command: Sequence[str]) -> str:
        """Runs a command that must succeed, and returns what it printed."""
        return self.start(host, command).output()

    def power_off(self, host: int) -> None:
        """Cuts the power. The disk keeps what was synced."""
        self._request("off", host)

    def power_on(self, host: int) -> None:
        """Returns when the host has booted, with its links as they were last shaped."""
        if not self.ready(host):
            self._request("on", host)
            wait_until(lambda: self.ready(host), f"host {host} to boot")
            if any(self._faults(host).values()):
                self._apply([host])

    def unplug(self, host: int) -> None:
        """Pulls a host's cable, until it is plugged in or boots again. The host sees that."""
        self._request("unplug", host)

    def plug(self, host: int) -> None:
        self._request("plug", host)

    def cut(self, source: int, target: int, one_way: bool = False) -> None:
        self.lose(source, target, 100, one_way)

    def lose(self, source: int, target: int, percent: float, one_way: bool = False) -> None:
        if not 0 <= percent <= 100:
            raise LabError(f"a loss of {percent:g}% is not between 0 and 100")
        self._shape(source, target, f"loss {percent:f}%", one_way)

    def delay(self, source: int, target: int, ms: float, one_way: bool = False) -> None:
        if not 0 <= ms <= 60000:
            raise LabError(f"a delay of {ms:g} ms is not between 0 and 60000")
        self._shape(source, target, f"delay {ms:f}ms", one_way)

    def heal(self, source: int, target: int, one_way: bool = False) -> None:
        self._shape(source, target, "", one_way)

    def heal_all(self) -> None:
        faulty = [host for host in self.hosts if any(self._faults(host).values())]
        for file in self._directory.glob("fault*"):
            file.unlink()
        self._apply(faulty)

    def _shape(self, source: int, target: int, fault: str, one_way: bool) -> None:
        self._check(source)
        self._check(target)
        if source == target:
            raise LabError("a link joins two different hosts")
        self._fault_file(source, target).write_text(fault)
        if not one_way:
            self._fault_file(target, source).write_text(fault)
        self._apply([source] if one_way else [source, target])

    def _fault_file(self, source: int, target: int) -> Path:
        return self._directory / f"fault{source}-{target}"

    def _faults(self, source: int) -> dict[int, str]:
        files = {target: self._fault_file(source, target) for target in self.hosts}
        return {target: file.read_text() for target, file in files.items() if file.exists()}

    def _apply(self, hosts: Sequence[int]) -> None:
        jobs = [self.start(host, ["eval", f"tc -batch - <<END\n{self._queues(host)}\nEND"],
                           builtin=True) for host in hosts if self.ready(host)]
        for job in jobs:
            job.output()

    def _queues(self, source: int) -> str:
        """Gives each target a netem queue in the sender; band 1 carries all other traffic."""
        faults = self._faults(source)
        lines = [f"qdisc replace dev eth0 root handle 100: prio bands {MAX_HOSTS + 1} priomap"
                 + " 0" * 16]
        for target in self.hosts:
            band = f"100:{target + 1:x}"
            lines += [f"qdisc replace dev eth0 parent {band} handle {target}: netem limit 10000 "
                      + faults.get(target, ""),
                      f"filter replace dev eth0 parent 100: protocol ip prio 1 handle 800::{target}"
                      f" u32 match ip dst {address_of(target)}/32 flowid {band}"]
        return "\n".join(lines)

    def _check(self, host: int) -> None:
        if host not in self.hosts:
            raise LabError(f"there is no host {host}; this lab has 1 to {len(self.hosts)}")

    def _request(self, verb: str, host: int, job: str = "") -> None:
        """A request is an empty file whose name says it all; the owner removes it when done.

        It is made out of the owner's sight. A guest creates a file in several steps, and fails
        if the file is removed between them.
        """
        self._check(host)
        draft = self._directory / f"{uuid.uuid4().hex}.{verb}.{host}.{job}"
        os.close(os.open(draft, os.O_CREAT | os.O_WRONLY, 0o600))
        request = draft.rename(self._directory / "requests" / draft.name)
        wait_until(lambda: not request.exists(), f"the lab to {verb} host {host}")

"""One QEMU guest, as the process that owns it sees it: its power, its cable and its jobs."""

import json
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from . import LabError, accel, tools
from .client import PATIENCE_SECONDS, address_of

DISK_BYTES = 4 << 30  # sparse


@dataclass(frozen=True)
class Hardware:
    image: Path
    driver: str
    accel: str
    cpus: int
    memory_mib: int
    results: Path | None
    networked: bool  # a tap on the lab's bridge and a disk, in place of a dummy interface
    stall_seconds: int  # for which a guest that is booting may print nothing


def _option(path: Path) -> str:
    return str(path).replace(",", ",,")


def _share(tag: str, path: Path, extra: str = "") -> list[str]:
    return ["-virtfs", f"local,path={_option(path)},mount_tag={tag},security_model=none,"
                       f"multidevs=remap{extra}"]


def _clock_option() -> str:
    """Emulated, the kernel would fall back on the HPET, whose every reading costs microseconds.

    Guests that talk to each other keep that one, since leases need their clocks to run alike.
    """
    steady = {"constant_tsc", "nonstop_tsc"} <= set(Path("/proc/cpuinfo").read_text().split())
    return "tsc=reliable" if steady else ""


class Guest:
    """While it is on, the link `hostN` in the lab's directory names this boot's directory."""

    def __init__(self, lab: Path, host: int, hardware: Hardware) -> None:
        self.host = host
        self._lab = lab
        self._hardware = hardware
        self._link = lab / f"host{host}"
        self._disk = lab / f"disk{host}"
        self._boots = 0
        self._second_try = 0  # the last boot that took the place of a stalled one
        self._console_bytes = 0
        self._progress_at = 0.0
        self._qemu: subprocess.Popen[bytes] | None = None
        self._monitor: TextIO
        if hardware.networked:
            with open(self._disk, "wb") as disk:
                disk.truncate(DISK_BYTES)
            tools.run("mkfs.ext4", "-q", "-T", "largefile", "-J", "size=16",
                      "-E", "lazy_itable_init=0", self._disk)

    def power_on(self) -> None:
        if self._qemu is not None:
            return
        self._boots += 1
        boot = self._lab / f"host{self.host}-boot{self._boots}"
        boot.mkdir()
        self._console_bytes = 0
        self._progress_at = time.monotonic()
        command = self._qemu_command(boot)
        ours, theirs = socket.socketpair()
        command += ["-chardev", f"socket,id=monitor,fd={theirs.fileno()}",
                    "-mon", "chardev=monitor,mode=control"]
        with ours, theirs, open(boot / "console", "ab") as console:
            ours.settimeout(PATIENCE_SECONDS)
            self._monitor = ours.makefile("rw")
            self._qemu = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=console,
                                          stderr=console, bufsize=0, start_new_session=True,
                                          pass_fds=[theirs.fileno()])
        self._link.symlink_to(boot.name)

    def power_off(self) -> None:
        """Without warning: what the guest has not written to its disk is lost."""
        if self._qemu is not None:
            self._qemu.kill()
            self._qemu.communicate()
            self._monitor.close()
            self._qemu = None
            self._link.unlink(missing_ok=True)

    def start(self, job: str) -> None:
        if self._qemu is not None and self._qemu.stdin is not None:
            self._qemu.stdin.write(f"{job}\n".encode())

    def set_carrier(self, up: bool) -> None:
        if self._qemu is not None:
            self._tell_qemu("qmp_capabilities")
            self._tell_qemu("set_link", name="net", up=up)

    def _tell_qemu(self, command: str, **arguments: object) -> None:
        """Waits for the answer, past any events. Saying hello twice draws a harmless error."""
        print(json.dumps({"execute": command, "arguments": arguments, "id": command}),
              file=self._monitor, flush=True)
        for line in self._monitor:
            if json.loads(line).get("id") == command:
                return

    def check(self) -> None:
        if self._qemu is None:
            return
        if self._qemu.poll() is not None:
            raise self._failure("stopped")
        size = (self._link / "console").stat().st_size
        if size != self._console_bytes:
            self._console_bytes = size
            self._progress_at = time.monotonic()
            if accel.KVM_FAULT in (self._link / "console").read_bytes():
                raise self._failure("was stopped by a fault in KVM")
        elif (time.monotonic() - self._progress_at > self._hardware.stall_seconds
              and not (self._link / "ready").exists()):
            self._stalled()

    def _stalled(self) -> None:
        """On rare occasions an emulated kernel spins before it has printed anything."""
        failure = self._failure(f"made no progress for {self._hardware.stall_seconds} s "
                                "while booting")
        if self._hardware.accel == "kvm" or self._boots == self._second_try:
            raise failure
        print(f"soft-roce: {failure}\nsoft-roce: booting it once more", file=sys.stderr)
        self.power_off()
        self.power_on()
        self._second_try = self._boots

    def _failure(self, what: str) -> LabError:
        console = (self._link / "console").read_text(errors="replace").splitlines()
        hint = " (--accel tcg does without KVM)" if self._hardware.accel == "kvm" else ""
        ending = "ends:" if console else "is empty"
        return LabError("\n".join([f"guest {self.host} {what}{hint}; its console {ending}",
                                   *console[-40:]]))

    def _qemu_command(self, boot: Path) -> list[str]:
        hardware = self._hardware
        link = "link=eth0 dummy.numdummies=0" if hardware.networked else \
            f"link=dummy0 dummy.numdummies=1 {_clock_option()}"
        command = [
            *accel.qemu_command(hardware.accel, hardware.image),
            "-smp", str(hardware.cpus), "-m", str(hardware.memory_mib),
            "-chardev", f"file,id=console,append=on,path={_option(boot / 'console')}",
            "-serial", "chardev:console",
            "-chardev", "stdio,id=jobs,signal=off", "-serial", "chardev:jobs",
            "-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check "
                       f"cryptomgr.notests {link} host={self.host} boot={boot.name} "
                       f"address={address_of(self.host)}",
            *_share("root", Path("/"), ",readonly=on"), *_share("lab", self._lab),
        ]
        if hardware.results is not None:
            command += _share("results", hardware.results)
        if hardware.networked:
            # A power-off kills QEMU, not this machine, so its flushes need not reach a real disk.
            command += [
                "-drive", f"file={_option(self._disk)},format=raw,if=virtio,cache=unsafe",
                "-netdev", f"tap,id=net,ifname=tap{self.host},script=no,downscript=no",
                "-device", f"virtio-net-pci,netdev=net,romfile=,mac=52:54:00:00:00:{self.host:02x}",
            ]
        return command

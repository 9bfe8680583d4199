"""One QEMU guest, as the process that owns it sees it: its power, its cable and its jobs."""

import json
import os
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from . import LabError, tools
from .client import PATIENCE_SECONDS, address_of

DISK_BYTES = 4 << 30  # sparse


@dataclass(frozen=True)
class Hardware:
    image: Path
    cpus: int
    memory_mib: int
    results: Path | None
    networked: bool  # a tap on the lab's bridge and a disk, in place of a dummy interface


def _option(path: Path) -> str:
    return str(path).replace(",", ",,")


def _share(tag: str, path: Path, extra: str = "") -> list[str]:
    return ["-virtfs", f"local,path={_option(path)},mount_tag={tag},security_model=none,"
                       f"multidevs=remap{extra}"]


def _accelerator() -> list[str]:
    emulator = ["-accel", "tcg,thread=multi"]
    if os.access("/dev/kvm", os.R_OK | os.W_OK):
        return ["-accel", "kvm", *emulator, "-cpu", "max"]  # QEMU takes the first that works
    # Emulated, "fast" string moves go a byte at a time, and five-level paging only costs.
    return [*emulator, "-cpu", "max,-erms,-fsrm,-la57"]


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
        # The parent-death signal ends the guest even if this process gets SIGKILL.
        command = [tools.find("setpriv"), "--pdeathsig", "KILL", *self._qemu_command(boot)]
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
        if self._qemu is not None and self._qemu.poll() is not None:
            console = (self._link / "console").read_text(errors="replace").splitlines()
            raise LabError("\n".join([f"guest {self.host} stopped; its console ends:",
                                      *console[-40:]]))

    def _qemu_command(self, boot: Path) -> list[str]:
        hardware = self._hardware
        link = "link=eth0 dummy.numdummies=0" if hardware.networked else \
            f"link=dummy0 dummy.numdummies=1 {_clock_option()}"
        command = [
            tools.find("qemu-system-x86_64"), *_accelerator(),
            "-smp", str(hardware.cpus), "-m", str(hardware.memory_mib),
            "-display", "none", "-nodefaults", "-no-reboot", "-nic", "none",
            "-chardev", f"file,id=console,append=on,path={_option(boot / 'console')}",
            "-serial", "chardev:console",
            "-chardev", "stdio,id=jobs,signal=off", "-serial", "chardev:jobs",
            "-kernel", str(hardware.image / "kernel"),
            "-initrd", str(hardware.image / "initramfs"),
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

"""Chooses between KVM and emulation. That /dev/kvm opens does not mean that it can run a guest."""

import fcntl
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from . import tools
from .client import POLL_SECONDS

CHOICES = ("auto", "kvm", "tcg")
KVM_DEVICE = Path("/dev/kvm")
PROBE_SECONDS = 5  # a KVM that takes longer to reach `init` is no better than emulation
SIGN_OF_LIFE = b"guest: started"  # printed by guest/init
KVM_FAULT = b"KVM internal error"  # after which QEMU stays alive, paused


def qemu_command(accel: str, image: Path) -> list[str]:
    """How every guest's command begins."""
    # Emulated, "fast" string moves go a byte at a time, and five-level paging only costs.
    cpu = ["-accel", "kvm", "-cpu", "max"] if accel == "kvm" else \
        ["-accel", "tcg,thread=multi", "-cpu", "max,-erms,-fsrm,-la57"]
    # The parent-death signal ends the guest even if this process gets SIGKILL.
    return [tools.find("setpriv"), "--pdeathsig", "KILL", tools.find("qemu-system-x86_64"), *cpu,
            "-display", "none", "-nodefaults", "-no-reboot", "-nic", "none",
            "-kernel", str(image / "kernel"), "-initrd", str(image / "initramfs")]


def choose(wish: str, image: Path, cache: Path) -> str:
    """The answer holds until this machine boots again, perhaps on other hardware."""
    if wish != "auto":
        return wish
    if not os.access(KVM_DEVICE, os.R_OK | os.W_OK):
        return "tcg"
    this_boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    with open(cache / "accel", "a+") as memory:
        fcntl.flock(memory, fcntl.LOCK_EX)
        memory.seek(0)
        answer, _, boot = memory.read().strip().partition(" ")
        if boot != this_boot or answer not in ("kvm", "tcg"):
            fault = _kvm_fault(image)
            if fault:
                print(f"soft-roce: KVM does not work here ({fault}), so guests are emulated; "
                      "see --accel", file=sys.stderr)
            answer = "tcg" if fault else "kvm"
            memory.truncate(0)
            memory.write(f"{answer} {this_boot}\n")
        return answer


def _kvm_fault(image: Path) -> str | None:
    """Boots the guests' own kernel as far as its first process."""
    command = [*qemu_command("kvm", image), "-smp", "2", "-m", "256", "-serial", "stdio",
               "-append", "console=ttyS0 quiet panic=-1 cryptomgr.notests"]
    deadline = time.monotonic() + PROBE_SECONDS
    with tempfile.NamedTemporaryFile() as console, \
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=console,
                             stderr=console) as qemu:
        try:
            while time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)
                ended = qemu.poll() is not None
                said = Path(console.name).read_bytes()
                if SIGN_OF_LIFE in said:
                    return None
                if KVM_FAULT in said:
                    return KVM_FAULT.decode()
                if ended:
                    return said.decode(errors="replace").strip().split("\n")[-1] or "QEMU ended"
            return f"a guest did not start in {PROBE_SECONDS} s"
        finally:
            qemu.kill()

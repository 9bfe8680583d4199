"""The lab's network: a bridge and a tap for each guest, in a namespace with no way out."""

import ctypes
import os
from pathlib import Path

from . import LabError, tools
from .client import SUBNET

CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000


def enter(hosts: int) -> None:
    """Moves this process into a new namespace, which ends when its last process does."""
    if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        raise LabError("--hosts makes tap devices, and needs to read and write /dev/net/tun")
    _unshare()
    lines = ["link set lo up", "link add lab type bridge"]
    for host in range(1, hosts + 1):
        lines += [f"tuntap add tap{host} mode tap vnet_hdr",
                  f"link set tap{host} mtu 9000 master lab up"]
    # A fixed address, or the bridge would borrow one from a tap.
    lines += [f"address add {SUBNET}.254/24 dev lab",
              "link set lab address 52:54:00:00:00:fe mtu 9000 up"]
    tools.run("ip", "-batch", "-", feed="\n".join(lines).encode())


def _unshare() -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.unshare(CLONE_NEWNET) == 0:
        return
    user, group = os.geteuid(), os.getegid()
    if libc.unshare(CLONE_NEWUSER | CLONE_NEWNET) != 0:
        raise LabError(f"cannot make a network namespace ({os.strerror(ctypes.get_errno())}); "
                       "--hosts needs root or unprivileged user namespaces")
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"0 {user} 1")
    Path("/proc/self/gid_map").write_text(f"0 {group} 1")

"""Finds an RDMA device on this machine, or adds an rxe device if the kernel has the module."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from . import LabError, tools
from .client import address_of


@contextmanager
def device() -> Iterator[str | None]:
    """Yields the address of a device, or None. A device that was added is removed afterwards."""
    address = _existing_address()
    if address is not None:
        yield address
        return
    name = f"rxe{os.getpid()}"
    address = address_of(1)
    try:
        yield address if _add_rxe(name, address) else None
    finally:
        for tool in ("rdma", "ip"):
            with suppress(LabError):
                tools.run(tool, "link", "delete", name)


def _existing_address() -> str | None:
    try:
        links = json.loads(tools.run("rdma", "-j", "link"))
    except LabError:
        return None
    if links and "RINGSTAR_ADDR" in os.environ:
        return os.environ["RINGSTAR_ADDR"]
    for link in links:
        if link.get("state") == "ACTIVE" and "netdev" in link:
            listing = tools.run("ip", "-j", "-4", "address", "show", link["netdev"])
            for interface in json.loads(listing):
                for entry in interface["addr_info"]:
                    return str(entry["local"])
    return None


def _add_rxe(name: str, address: str) -> bool:
    """The kernel loads the modules on demand. Takes root."""
    try:
        tools.run("ip", "link", "add", name, "mtu", "9000", "up", "type", "dummy")
        tools.run("rdma", "link", "add", name, "type", "rxe", "netdev", name)
        tools.run("ip", "address", "add", f"{address}/32", "dev", name)
    except LabError:
        return False
    with suppress(LabError):
        tools.run("modprobe", "rdma_ucm")
    return True

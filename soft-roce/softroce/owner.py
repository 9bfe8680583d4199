"""The process that owns a lab: it lays out the directory, keeps the guests and serves requests."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from shlex import quote

from . import tools
from .client import Job, Lab, address_of, exports
from .guest import Guest, Hardware
from .image import GUEST_FILES

# These name things of this machine that a guest does not have, or make's own state.
NOT_PASSED_ON = {"MAKEFLAGS", "MFLAGS", "MAKELEVEL", "XDG_RUNTIME_DIR", "PWD", "OLDPWD", "_"}


class Owner:
    def __init__(self, directory: Path, hosts: int, hardware: Hardware) -> None:
        self._directory = directory
        self.variables = {"RINGSTAR_ADDRS": ",".join(map(address_of, range(1, hosts + 1))),
                          "RINGSTAR_DRIVER": hardware.driver}
        if hardware.results is not None:
            self.variables["RINGSTAR_RESULTS"] = str(hardware.results)
        self._lay_out(hosts, hardware)
        self.lab = Lab(directory)
        self._guests = {host: Guest(directory, host, hardware) for host in self.lab.hosts}

    def power_on(self) -> None:
        for guest in self._guests.values():
            guest.power_on()

    def power_off(self) -> None:
        for guest in self._guests.values():
            guest.power_off()

    def start(self, host: int, command: Sequence[str]) -> Job:
        job = self.lab.prepare(host, command)
        self._guests[host].start(job.stdout.parent.name)
        return job

    def serve(self) -> None:
        """Does what clients have asked for. Fails if a guest has stopped by itself."""
        for guest in self._guests.values():
            guest.check()
        for request in (self._directory / "requests").iterdir():
            _, verb, host, job = request.name.split(".")
            guest = self._guests[int(host)]
            if verb == "on":
                guest.power_on()
            elif verb == "off":
                guest.power_off()
            elif verb in ("plug", "unplug"):
                guest.set_carrier(verb == "plug")
            else:
                guest.start(job)
            request.unlink()

    def _lay_out(self, hosts: int, hardware: Hardware) -> None:
        (self._directory / "requests").mkdir()
        (self._directory / "hosts").write_text(str(hosts))
        for script in ("boot", "job"):
            shutil.copy(GUEST_FILES / script, self._directory)
        settings = {"checkout": str(GUEST_FILES.parents[1]), "workdir": os.getcwd(),
                    "results": str(hardware.results or ""), "rdma": tools.find("rdma"),
                    "driver": hardware.driver}
        (self._directory / "settings").write_bytes(os.fsencode(exports(settings)))

        variables = {name: os.environ[name] for name in os.environ.keys() - NOT_PASSED_ON}
        variables |= self.variables | {"TMPDIR": "/run/scratch", "RINGSTAR_LAB": "/run/lab"}
        variables["PATH"] = tools.search_path()
        if hardware.networked:
            variables["RINGSTAR_DISK"] = "/run/disk"
        environment = exports(variables) + f"cd {quote(os.getcwd())} || exit 125\n"
        (self._directory / "environment").write_bytes(os.fsencode(environment))

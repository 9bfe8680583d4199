"""Compiles the kernel's software iWARP driver, which Debian ships only as source."""

import os
import re
from pathlib import Path

from . import tools

SOURCE = "drivers/infiniband/sw/siw"


def add_to(tree: Path, release: str, version: str) -> None:
    """Puts siw.ko among the modules in `tree`, the unpacked kernel package of that version."""
    kit = tree.parent / "kit"
    kit.mkdir()
    headers = f"linux-headers-{release}"
    tools.run("apt-get", "download", f"{headers}={version}", cwd=kit)
    depends = tools.run("dpkg-deb", "-f", next(kit.glob("*.deb")), "Depends")
    source = "linux-source-" + ".".join(release.split(".")[:2])
    names = [source, *re.findall(r"linux-(?:headers|kbuild)-[^\s,]+", depends)]
    tools.run("apt-get", "download", *(f"{name}={version}" for name in names), cwd=kit)
    for package in kit.glob("*.deb"):
        tools.run("dpkg-deb", "-x", package, kit)

    sources = kit / "usr" / "src"
    tools.run("tar", "-x", "-I", "xz -T0", "-f", f"{source}.tar.xz", "--occurrence",
              f"{source}/{SOURCE}", cwd=sources)
    # The packages expect to be installed under /.
    makefile = sources / headers / "Makefile"
    makefile.write_text(makefile.read_text().replace("/usr/src/", f"{sources}/"))
    module = sources / source / SOURCE
    tools.run("env", "-i", f"PATH={tools.search_path()}", tools.find("make"),
              f"-j{os.cpu_count()}", "-C", sources / headers, f"M={module}",
              "CONFIG_RDMA_SIW=m", "KCFLAGS=-g0", "modules")
    (module / "siw.ko").rename(tree / "lib" / "modules" / release / "kernel" / "siw.ko")

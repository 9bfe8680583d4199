"""Builds the guests' kernel and initramfs from Debian's kernel package, once for each user."""

import fcntl
import hashlib
import lzma
import os
import platform
import re
import shutil
import sys
import tempfile
from pathlib import Path

from . import LabError, siw, tools

GUEST_FILES = Path(__file__).resolve().parent.parent / "guest"
# ib_uverbs comes before rdma_ucm, so that a program is told when its device is being deleted.
MODULES = """virtio_pci 9pnet_virtio 9p overlay crc32_generic crc32c_generic ib_uverbs
    rdma_ucm dummy bonding virtio_net virtio_blk ext4 sch_netem sch_prio cls_u32""".split()
DRIVERS = {"rxe": "rdma_rxe", "siw": "siw"}  # each type of device, and its module
XZ_MAGIC = b"\xfd7zXZ\0"


def cache_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ringstar"


def ensure(driver: str = "rxe") -> Path:
    """Returns a directory that holds `kernel` and `initramfs`, building it if it is missing."""
    if platform.machine() != "x86_64":
        raise LabError("guests run this machine's programs and need x86-64; try --native")
    package = os.environ.get("RINGSTAR_KERNEL_DEB", "")
    modules = [*MODULES, DRIVERS[driver]]
    recipe = (GUEST_FILES / "init").read_text() + " ".join(modules) + package
    image = cache_directory() / f"guest-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if image.exists():
        return image
    image.parent.mkdir(parents=True, exist_ok=True)
    with open(image.parent / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not image.exists():
            print(f"soft-roce: building the guest image in {image}, once", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=image.parent) as work:
                _build(Path(work), package, modules).rename(image)
    return image


def _build(work: Path, package: str, modules: list[str]) -> Path:
    tree = work / "tree"
    package = package or str(_download(work))
    tools.run("dpkg-deb", "-x", package, tree)
    if not (tree / "lib").exists():
        (tree / "lib").symlink_to("usr/lib")
    kernel = next(tree.glob("boot/vmlinuz-*"), None)
    if kernel is None:
        raise LabError(f"{package} holds no kernel")
    release = kernel.name.removeprefix("vmlinuz-")
    if "siw" in modules and not any(tree.glob("lib/modules/**/siw.ko*")):
        siw.add_to(tree, release, tools.run("dpkg-deb", "-f", package, "Version").strip())
    image = work / "image"
    image.mkdir()
    (image / "kernel").write_bytes(_unpacked(kernel.read_bytes()))

    root = work / "root"
    (root / "bin").mkdir(parents=True)
    shutil.copy(tools.find("busybox"), root / "bin")
    shutil.copy(GUEST_FILES / "init", root)
    _copy_modules(tree, release, modules, root / "modules")
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    tools.run("cpio", "-o", "-H", "newc", "-R", "0:0", "-O", image / "initramfs",
              cwd=root, feed=names.encode())
    return image


def _download(work: Path) -> Path:
    try:
        depends = tools.run("apt-cache", "depends", "linux-image-amd64")
    except LabError:
        depends = ""
    name = re.search(r"Depends: (linux-image-\S+)", depends)
    if name is None:
        raise LabError("apt does not know linux-image-amd64; on Debian run `apt-get update`, and "
                       "elsewhere set RINGSTAR_KERNEL_DEB to a copy of Debian's kernel package")
    tools.run("apt-get", "download", name[1], cwd=work)
    return next(work.glob("*.deb"))


def _unpacked(kernel: bytes) -> bytes:
    """Spares every boot the decompression, which takes seconds on an emulated CPU."""
    try:
        return lzma.LZMADecompressor().decompress(kernel[kernel.index(XZ_MAGIC):])
    except (ValueError, lzma.LZMAError):
        return kernel


def _copy_modules(tree: Path, version: str, modules: list[str], target: Path) -> None:
    """Copies the modules and what they need, named so that they sort in the order to load them."""
    tools.run("depmod", "-b", tree, version)
    plan = tools.run("modprobe", "-d", tree, "-S", version, "-C", os.devnull,
                     "--show-depends", "-a", *modules)
    paths = dict.fromkeys(re.findall(r"^insmod (.*\.ko(?:\.xz)?)", plan, re.MULTILINE))
    target.mkdir()
    for number, path in enumerate(map(Path, paths)):
        code = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        (target / f"{number:02}-{path.name.removesuffix('.xz')}").write_bytes(code)

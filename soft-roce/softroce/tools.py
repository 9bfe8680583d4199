"""Finds and runs the programs that the lab depends on."""

import os
import shutil
import subprocess
from pathlib import Path

from . import LabError


def search_path() -> str:
    """Debian leaves the sbin directories out of a user's PATH."""
    return os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"


def find(name: str) -> str:
    path = shutil.which(name, path=search_path())
    if path is None:
        raise LabError(f"{name} is not installed; run `scripts/setup soft-roce`")
    return path


def run(name: str, *args: str | Path, cwd: Path | None = None, feed: bytes = b"") -> str:
    """Runs a program to its end and returns what it printed."""
    done = subprocess.run([find(name), *args], cwd=cwd, input=feed, capture_output=True)
    if done.returncode != 0:
        command = " ".join([name, *map(str, args)])
        raise LabError(f"`{command}` failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout.decode()

"""What the tests of the lab share."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RUN = str(ROOT / "soft-roce" / "run")
CTL = str(ROOT / "soft-roce" / "ctl")
sys.path.insert(0, str(ROOT / "soft-roce"))


def call(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def scratch(add_cleanup):
    directory = tempfile.TemporaryDirectory()
    add_cleanup(directory.cleanup)
    return Path(directory.name).resolve()

"""Runs the replicas of a test cluster on the last release or on this one.

RINGSTAR_OLD names the release's build.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from harness import BUILD, ROOT, ClusterTest

OLD_BUILD = ROOT / os.environ["RINGSTAR_OLD"]


def version_in(tree):
    return re.search(r'RINGSTAR_VERSION "(.*)"', (tree / "include/ringstar.h").read_text())[1]


@dataclass(frozen=True)
class Release:
    version: str
    program: Path
    libraries: Path


OLD = Release(version_in(OLD_BUILD.parents[1]), OLD_BUILD / "test-replica", OLD_BUILD)
NEW = Release(version_in(ROOT), BUILD / "test-replica", BUILD)
OLD_PROGRAM_ON_NEW_LIBRARY = Release(NEW.version, OLD.program, BUILD)


def launch(replica, release, **settings):
    cluster = replica.cluster
    cluster.prefix = ["env", f"LD_LIBRARY_PATH={release.libraries}"]
    cluster.program = release.program
    replica.launch(**settings)
    cluster.program = NEW.program  # it prints the histories
    replica.release = release


def start(replicas, release):
    for replica in replicas:
        launch(replica, release)
    for replica in replicas:
        replica.await_open()
        if release.program == OLD.program:
            maps = Path(f"/proc/{replica.process.pid}/maps").read_text()
            assert f"/libringstar.so.{release.version}\n" in maps, "it has the wrong library"


class UpgradeTest(ClusterTest):
    def found_on_the_release(self, durable=True, **settings):
        """Small logs and checkpoints bring snapshots within reach of a short test."""
        cluster = self.plan(3, durable, checkpoint_bytes="1MiB", **settings)
        start(cluster.replicas, OLD)
        cluster.await_service()
        return cluster

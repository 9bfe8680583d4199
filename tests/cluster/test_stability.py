"""A healthy cluster keeps its leader. Only a soak runs this, as it depends on the machine."""

import os
import subprocess
import sys
import time

from harness import ClusterTest, report

SECONDS = int(os.environ.get("RINGSTAR_SECONDS", 600))


class Stability(ClusterTest):
    def test_load_on_every_core_with_default_timeouts_causes_no_election(self):
        cluster = self.found(durable=True, failure_timeout=None, cpu=None, log_bytes=None)
        before = [replica.status() for replica in cluster.live]
        spin = f"import time\nend = time.time() + {SECONDS}\nwhile time.time() < end: pass"
        for _ in os.sched_getaffinity(0):
            hog = subprocess.Popen([sys.executable, "-c", spin])
            self.addCleanup(hog.wait)
            self.addCleanup(hog.kill)
        cluster.load(window=256, keys=1024, pause_us=0, recorded=False, timeout_s=30)
        time.sleep(SECONDS)
        after = [replica.status() for replica in cluster.live]
        elections = sum(new.elections - old.elections for old, new in zip(before, after))
        report(f"{SECONDS} s: {sum(status.ok for status in after)} operations, "
               f"{after[0].checkpoints} checkpoints at one replica, {elections} elections")
        self.assertGreater(min(status.ok for status in after), SECONDS)
        self.assertEqual(elections, 0)
        self.assertEqual([status.failed for status in after], [0, 0, 0])

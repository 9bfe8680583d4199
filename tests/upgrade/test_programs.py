"""Programs that were built for the last release run on this library, and their data opens."""

import subprocess

from callers import connect
from harness import BUILD, PATIENCE_S, wait_for
from releases import NEW, OLD, OLD_BUILD, OLD_PROGRAM_ON_NEW_LIBRARY, UpgradeTest, start


class OldPrograms(UpgradeTest):
    def run_old_structs(self, *settings):
        cluster = self.plan(1)
        (replica,) = cluster.replicas
        done = subprocess.run(
            [OLD_BUILD / "old-structs", "id", "1", "peers", replica.peers, "transport",
             cluster.settings["transport"], "secret-file", cluster.settings["secret_file"],
             *settings],
            env={"LD_LIBRARY_PATH": BUILD}, capture_output=True, text=True, timeout=3 * PATIENCE_S)
        return done, replica.address

    def test_the_library_keeps_within_the_old_structs(self):
        done, address = self.run_old_structs()
        self.assertEqual(done.returncode, 0, done.stderr)
        self.assertEqual(done.stdout, f"header {OLD.version}, library {NEW.version}: "
                                      f"hello from replica 1 at {address}\n")

    def test_a_setting_that_the_old_struct_lacks_is_refused(self):
        done, _ = self.run_old_structs("tos", "106")
        self.assertEqual(done.returncode, 1, done.stderr)
        self.assertIn("tos", done.stderr)

    def test_a_client_is_told_that_the_release_knows_no_clients(self):
        cluster = self.found_on_the_release(durable=False)
        cluster.prefix = []
        client, = connect(cluster, 1)
        wait_for("the cause", lambda: f"release {OLD.version}, which knows no clients"
                 in client.status().problem)
        cluster.verify()

    def opens_its_data(self, **settings):
        """Each directory has a snapshot and a log after it. One was closed, and two were not."""
        cluster = self.found_on_the_release(**settings)
        cluster.live[0].eventually("grow")
        cluster.burst(cluster.live, 100, size=16384)
        wait_for("checkpoints", lambda: all(r.status().checkpoints for r in cluster.live))
        before = cluster.verify()
        first, *others = cluster.replicas
        first.close()
        for replica in others:
            replica.kill()

        start(cluster.replicas, OLD_PROGRAM_ON_NEW_LIBRARY)
        for replica in cluster.live:
            after = replica.eventually("summary")
            self.assertEqual((after.digest, after.swaps), (before.digest, before.swaps))
        cluster.load()
        cluster.await_progress()
        cluster.verify()

    def test_raft_star_data_opens(self):
        self.opens_its_data()

    def test_mencius_data_opens(self):
        self.opens_its_data(protocol="mencius")

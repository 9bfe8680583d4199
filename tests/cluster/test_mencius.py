"""Under Mencius every replica leads, the work is even, and idle lanes cost nothing."""

import time

from harness import EMULATED, ClusterTest, Replica, report, seconds_of, wait_for

COUNT = 200 if EMULATED else 2000


def await_own_lanes(cluster):
    def leads_its_own(replica):
        status = replica.status()
        return (status.leader, status.lanes_led) == (replica.id, 1)
    wait_for("each replica to lead its lane", lambda: all(map(leads_its_own, cluster.live)))


class Mencius(ClusterTest):
    def found_calm(self, size=3, **settings):
        cluster = self.found(size, **{"protocol": "mencius", "failure_timeout": "10s"} | settings)
        await_own_lanes(cluster)
        return cluster

    def assert_every_command_applies_once(self, cluster, first_keys):
        before = cluster.verify().swaps
        for replica, key in zip(cluster.live, first_keys):
            replica.load(count=COUNT, first_key=key, keys=1, reads=0, pause_us=0, timeout_s=30)
        for replica in cluster.live:
            cluster.drain(replica)
        self.assertEqual([replica.status().ok for replica in cluster.live], [COUNT] * 3)
        self.assertEqual(cluster.live[0].must("summary").swaps - before, 3 * COUNT)
        cluster.verify()

    def test_clients_at_all_replicas_with_no_conflicts(self):
        self.assert_every_command_applies_once(self.found_calm(), [0, 1, 2])

    def test_clients_at_all_replicas_on_one_key(self):
        self.assert_every_command_applies_once(self.found_calm(), [0, 0, 0])

    def others_resume_and_the_lane_goes_back(self, fail, revive):
        timeout_s = 6
        cluster = self.found_calm(durable=True, failure_timeout=f"{timeout_s}s", heartbeat="1s")
        cluster.load(timeout_s=30)
        cluster.await_progress()
        victim = cluster.live[0]
        fail(victim)
        stall = sum(seconds_of(replica.must("swap", 0)) for replica in cluster.live * 2)
        report(f"failure timeout {timeout_s} s: after a {fail.__name__}, both survivors wrote "
               f"twice within {stall:.3f} s")
        self.assertLess(stall, 2 * timeout_s)
        wait_for("a takeover", lambda: sum(r.status().lanes_led for r in cluster.live) == 3)
        revive(victim)
        victim.load()
        await_own_lanes(cluster)
        cluster.await_progress()
        cluster.verify()

    def test_the_others_resume_within_two_failure_timeouts_of_a_kill(self):
        self.others_resume_and_the_lane_goes_back(Replica.kill, Replica.start)

    def test_the_others_resume_within_two_failure_timeouts_of_a_silent_stop(self):
        self.others_resume_and_the_lane_goes_back(Replica.pause, Replica.resume)

    def test_five_replicas_with_leases_survive_two_kills(self):
        cluster = self.found(5, protocol="mencius", reads="quorum-lease")
        cluster.load()
        for victim in cluster.live[1:3]:
            cluster.await_progress()
            victim.kill()
        cluster.await_progress()
        cluster.verify()

    def test_even_load_spreads_the_bytes_evenly(self):
        cluster = self.found_calm()
        before = [replica.status().bytes_sent for replica in cluster.live]
        cluster.burst(cluster.live, COUNT, size=4096)
        cluster.verify()
        sent = [replica.status().bytes_sent - old for replica, old in zip(cluster.live, before)]
        ratio = max(sent) / (sum(sent) / len(sent))
        report(f"4 KiB commands at all replicas: the busiest sent {ratio:.3f} of the mean bytes")
        self.assertGreater(min(sent), 2 * COUNT * 4096)
        self.assertLessEqual(ratio, 1.2)

    def test_idle_lanes_add_no_entries_for_each_command(self):
        """One command at a time, so that no two share a skip; then slower than the heartbeat."""
        cluster = self.found_calm(5, heartbeat="50ms")
        for count, pause_us in ((COUNT // 2, 0), (30, 60_000)):
            cluster.verify()
            before = cluster.live[0].status().last_index
            cluster.burst(cluster.live[:1], count, window=1, pause_us=pause_us)
            growth = cluster.live[0].status().last_index - before
            report(f"{count} commands at one of five replicas added {growth} entries to all lanes")
            self.assertTrue(count <= growth <= count + 5, growth)

    def test_an_idle_cluster_sends_only_heartbeats(self):
        heartbeat_s, beats = 0.2, 10
        cluster = self.found_calm(durable=True, heartbeat="200ms")
        cluster.burst(cluster.live[:1], 100)
        cluster.verify()

        def rate_without_a_write():
            """None if the slowest replica was still storing the commands."""
            start = time.monotonic()
            before = [replica.status() for replica in cluster.live]
            time.sleep(beats * heartbeat_s)
            pairs = [(old, replica.status()) for old, replica in zip(before, cluster.live)]
            elapsed_beats = (time.monotonic() - start) / heartbeat_s
            if any((new.last_index, new.log_syncs) != (old.last_index, old.log_syncs)
                   for old, new in pairs):
                return None
            most = max(new.messages_sent - old.messages_sent for old, new in pairs)
            return most / 2 / (elapsed_beats + 1)

        time.sleep(2 * heartbeat_s)
        rate = wait_for("the logs to rest", rate_without_a_write)
        report(f"idle: {rate:.1f} messages to each peer in each heartbeat interval")
        # Its lane's heartbeat and the answer to the peer's, and rarely a beacon or a skip.
        self.assertLessEqual(rate, 2.5)

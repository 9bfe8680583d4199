"""Quorum leases serve local reads that are never stale, and cost writes a bounded wait."""

from harness import SOAK, ClusterTest, Code, report, seconds_of, wait_for


def await_lease(replica):
    """Returns a read that the lease served."""
    def reads_by_lease():
        before = replica.status().reads_by_lease
        read = replica.eventually("read", 1)
        return replica.status().reads_by_lease > before and read
    return wait_for(f"a lease read at replica {replica.id}", reads_by_lease)


class Leases(ClusterTest):
    def never_stale_after_a_pause(self, pick, **settings):
        cluster = self.found(lease="500ms", **settings)
        for _ in range(20 if SOAK else 2):
            holder = pick(cluster)
            await_lease(holder)
            holder.pause()
            # This cannot commit while the holder's lease may still be good.
            fresh = cluster.live[0].eventually("swap", 1).written
            holder.send("read", 30000, 1)
            holder.resume()
            answer = holder.receive()
            self.assertEqual((answer.code, answer.observed), (Code.OK, fresh))
        cluster.verify()

    def test_a_paused_holder_reads_nothing_stale(self):
        self.never_stale_after_a_pause(lambda cluster: cluster.follower(), reads="quorum-lease")

    def test_a_paused_holder_that_reads_before_it_polls_reads_nothing_stale(self):
        self.never_stale_after_a_pause(lambda cluster: cluster.follower(), reads="quorum-lease",
                                       caller_polls="true")

    def test_a_paused_mencius_holder_reads_nothing_stale(self):
        self.never_stale_after_a_pause(lambda cluster: cluster.follower(), reads="quorum-lease",
                                       protocol="mencius", caller_polls="true")

    def test_a_paused_leader_with_a_leader_lease_reads_nothing_stale(self):
        self.never_stale_after_a_pause(lambda cluster: cluster.leader(), reads="leader-lease",
                                       caller_polls="true")

    def test_a_killed_holder_delays_writes_once_by_a_lease_and_its_margin(self):
        """The lease is long, so that noise cannot be taken for a second lease."""
        lease_s, margin_s = 5, 0.05
        cluster = self.found(reads="quorum-lease", lease="5s", lease_margin="50ms",
                             lease_renew="2s", failure_timeout="10s")
        leader, holder = cluster.leader(), cluster.follower()
        read = await_lease(holder)
        holder.kill()
        writes = [leader.must("swap", 1) for _ in range(50)]
        delays = [seconds_of(write) for write in writes]
        report(f"lease {lease_s} s + margin {margin_s} s: a killed holder delayed the next write "
               f"by {delays[0]:.3f} s and later ones by at most {max(delays[1:]):.3f} s")
        self.assertGreater(writes[0].returned - read.invoked, 1e9, "the write outwaited the lease")
        self.assertLess(delays[0], lease_s + margin_s + 2)
        self.assertLess(max(delays[1:]), lease_s / 2)
        cluster.verify()

    def messages_for_reads(self, reader, count):
        """How many messages the reader sent, and how many reads its lease served."""
        before = reader.status()
        reader.cluster.burst([reader], count, reads=100, window=1)
        after = reader.status()
        self.assertEqual(after.ok - before.ok, count)
        return (after.messages_sent - before.messages_sent,
                after.reads_by_lease - before.reads_by_lease)

    def test_a_lease_read_on_a_follower_sends_nothing(self):
        slow = {"heartbeat": "2s", "failure_timeout": "20s"}
        reader = self.found(reads="quorum-lease", lease="20s", **slow).follower()
        await_lease(reader)
        wait_for("100 lease reads between two heartbeats, with no message",
                 lambda: self.messages_for_reads(reader, 100) == (0, 100))
        messages, _ = self.messages_for_reads(self.found(**slow).follower(), 100)
        self.assertGreaterEqual(messages, 99, "the counter sees the reads that do send")

    def hot_reads_finish(self, **settings):
        cluster = self.found(reads="quorum-lease", lease="5s", failure_timeout="5s", **settings)
        reader = cluster.follower()
        await_lease(reader)
        for writer in cluster.others(reader):
            writer.load(keys=1, reads=0, window=16, pause_us=0, timeout_s=30)
            writer.await_progress()
        before = reader.status().reads_by_lease
        values = set()

        def sees_new_values():
            values.update(reader.must("read", 0).observed for _ in range(20))
            return len(values) > 50
        wait_for("reads between many writes", sees_new_values)
        self.assertGreater(reader.status().reads_by_lease, before + 25)
        cluster.verify()

    def test_reads_of_a_hot_key_finish_under_a_stream_of_writes(self):
        self.hot_reads_finish()

    def test_mencius_reads_of_a_hot_key_finish_under_a_stream_of_writes(self):
        self.hot_reads_finish(protocol="mencius")

"""TTLs and waits across restarts and stalls. A soak gives them more time to be lost."""
import shutil
import signal
import socket
import time

from harness import LONG, SOAK, Case, answered, until

PTTL = "return redis.call('pttl', KEYS[1])"


class RaftStar(Case):
    protocol = "raft-star"

    def begin(self):
        return self.start(disk=True, protocol=self.protocol, failure_timeout="1s")

    def take(self, replica, ttl):
        """Takes a lock and a key. Returns times before and after."""
        before = time.monotonic()
        lock, key = self.client(replica).pipeline(
            [("LOCK.ACQUIRE", "job", "a", ttl), ("SET", "job", "a", "PX", ttl)])
        self.assertEqual((type(lock), key), (int, "OK"))
        return before, time.monotonic()

    def assertTruthful(self, client, before, after):
        """Of a LONG TTL that began between those times, in every way that it can be asked."""
        for ask in (lambda: client.lock_info("job")["ttl_ms"], lambda: client("PTTL", "job"),
                    lambda: client("EVAL", PTTL, 1, "job"),
                    lambda: client.pipeline([("MULTI",), ("PTTL", "job"), ("EXEC",)])[2][0]):
            most = LONG - (time.monotonic() - after) * 1000
            left = ask()
            self.assertLessEqual(left, most + 200)
            self.assertGreater(left, LONG - (time.monotonic() - before) * 1000 - 10000)

    def test_a_replica_that_starts_a_ttl_late_reports_no_more_than_is_left(self):
        cluster = self.begin()
        leader = cluster.leader()
        stalled, restarted = (replica for replica in cluster.ids if replica != leader)
        waiting = self.client(stalled)
        cluster.pause(stalled)
        answered(cluster, leader, "SET", "without it", 1)
        times = self.take(leader, LONG)
        time.sleep(6.5 if SOAK else 1)
        cluster.resume(stalled)
        self.assertTruthful(waiting, *times)
        cluster.stop(restarted)
        cluster.start(restarted)
        self.assertTruthful(until(lambda: self.client(restarted), "it listens"), *times)

    def test_a_ttl_that_was_asked_of_a_replica_before_it_knew_its_cluster_is_told_truly(self):
        cluster = self.begin()
        cluster.stop(1)
        shutil.rmtree(cluster.path("1"))
        for replica in 2, 3:
            cluster.pause(replica)
        cluster.start(1)
        client = until(self.client, "it listens")
        before = time.monotonic()
        client.send("LOCK.ACQUIRE", "job", "a", LONG)
        client.send("SET", "job", "a", "PX", LONG)
        until(lambda: cluster.info(1)["commands"] > 2, "it has them")
        for replica in 2, 3:
            cluster.resume(replica)
        self.assertEqual([type(client.read()), client.read()], [int, "OK"])
        after = time.monotonic()
        cluster.await_health()
        time.sleep(0.5)
        cluster.restart(2)
        self.assertTruthful(self.client(2), before, after)

    def check_expiry(self, restart, stops_the_clock):
        """Restarts replicas late in a TTL. test_timeline.c holds the lateness to a second exactly;
        here a loaded machine needs more room."""
        ttl, served, room = (10, 7, 1) if SOAK else (4, 3.5, 2)
        before, after = self.take(1, ttl * 1000)
        time.sleep(served)
        began = time.monotonic()
        restart()
        ended = time.monotonic()

        def are_gone():
            """INFO carries no expiry, as a command would."""
            info = self.cluster.info(1)
            return info["locks"] == 0 and info["strings"] == 0

        until(are_gone, "both have expired")
        gone = time.monotonic()
        self.assertGreaterEqual(gone - before, ttl)
        self.assertLess(gone, max(after + ttl + stops_the_clock * (ended - began), ended) + room)
        if SOAK:
            print(f"\nmeasured: {self.protocol}, {restart.__name__}: {gone - after - ttl:.2f} s "
                  f"late, after {ended - began:.2f} s of restarts")

    def restart_in_turn(self):
        for replica in self.cluster.ids:
            self.cluster.restart(replica, signal.SIGTERM)

    def restart_together(self):
        for step in self.cluster.stop, self.cluster.start:
            for replica in self.cluster.ids:
                step(replica)
        self.cluster.await_health()

    def test_time_served_is_kept_through_a_rolling_restart(self):
        self.begin()
        self.check_expiry(self.restart_in_turn, stops_the_clock=False)

    def test_time_served_is_kept_when_every_replica_is_killed(self):
        self.begin()
        self.check_expiry(self.restart_together, stops_the_clock=True)

    def test_restarts_without_end_neither_keep_a_lock_nor_cut_it_short(self):
        cluster = self.begin()
        before, _ = self.take(1, 3000)

        def restart_and_try():
            self.restart_in_turn()
            return answered(cluster, 1, "LOCK.ACQUIRE", "job", "b", LONG)

        until(restart_and_try, "the lock passes on")
        self.assertGreaterEqual(time.monotonic() - before, 3)

    def test_a_waiter_is_never_given_a_token_that_expired_while_its_replica_was_stopped(self):
        cluster = self.begin()
        leader = cluster.leader()
        home = leader % 3 + 1
        self.client(leader)("LOCK.ACQUIRE", "job", "a", LONG)
        waiter = self.enqueue(home, "job", "b", ttl=1000)
        heir = self.enqueue(leader, "job", "c")
        cluster.pause(home)
        answered(cluster, leader, "LOCK.RELEASE", "job", "a")
        token = heir.read()
        cluster.resume(home)
        self.await_waiters(heir, "job", 1)  # it waits on, from the back of the queue
        heir("LOCK.RELEASE", "job", "c")
        self.assertGreater(waiter.read(), token)

    def test_a_request_whose_client_hung_up_at_a_stopped_replica_leaves_no_orphan(self):
        cluster = self.begin()
        leader = cluster.leader()
        home = leader % 3 + 1
        for pause in 0, 0.2:
            leaver, setter, late = clients = [self.client(home) for _ in range(3)]
            self.assertEqual([client("PING") for client in clients], ["PONG"] * 3)
            cluster.pause(home)
            leaver.send("LOCK.ACQUIRE", f"job {pause}", "a", LONG)
            leaver.socket.shutdown(socket.SHUT_WR)  # so that the test can still hear the answer
            setter.send("SET", "key", "a", "NX", "PX", LONG)
            setter.socket.shutdown(socket.SHUT_WR)
            late.send("LOCK.ACQUIRE", f"open {pause}", "a", LONG)
            for name in f"job {pause}", f"open {pause}":
                self.assertGreater(answered(cluster, leader, "LOCK.ACQUIRE", name, "a", LONG), 0)
                answered(cluster, leader, "LOCK.RELEASE", name, "a")
            time.sleep(pause)
            cluster.resume(home)
            self.assertError(leaver.read(), "^(TRYAGAIN|UNKNOWN) .*connection closed")
            reply = setter.read()
            if pause:
                self.assertError(reply, "^TRYAGAIN .*connection closed")
            client = self.client(leader)
            until(lambda: client.lock_info(f"job {pause}")["mode"] == b"free", "it is undone")
            # On an open connection it is a new request, and its client is told of the grant.
            token = late.read()
            self.assertEqual(answered(cluster, leader, "LOCK.CHECK", f"open {pause}", token), 1)
            cluster.await_health()

    def test_the_waiters_of_a_killed_replica_leave_the_queue_unless_they_ask_again(self):
        cluster = self.begin()
        leader = cluster.leader()
        home = leader % 3 + 1
        client = self.client(leader)
        client("LOCK.ACQUIRE", "job", "a", LONG)
        for owner in range(5):
            self.enqueue(home, "job", owner)
        last = self.enqueue(leader, "job", "last")
        cluster.stop(home)
        again = self.client(leader)
        again.send("LOCK.ACQUIRE", "job", 3, LONG, "WAIT", LONG)
        until(lambda: client.info()["blocked_clients"] == 2, "one has asked again")
        cluster.start(home)
        self.await_waiters(client, "job", 2)
        client("LOCK.RELEASE", "job", "a")
        self.assertEqual(client("LOCK.CHECK", "job", again.read()), 1)
        client("LOCK.RELEASE", "job", 3)
        self.assertEqual(client("LOCK.CHECK", "job", last.read()), 1)


class Mencius(RaftStar):
    protocol = "mencius"

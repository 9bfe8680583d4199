"""Many connections and many locks: what each takes, and that the cost grows linearly."""
from harness import LONG, PLAIN_RINGSTAR, SOAK, Case, until
from resp import encode

LOCKS = 1000000 if SOAK else 200000
CONNECTIONS = 10000


class Scale(Case):
    def usage(self, replica):
        """The replica's private memory in bytes, and its CPU time in seconds."""
        pid = self.cluster.processes[replica].pid
        with open(f"/proc/{pid}/status") as status:
            kib = next(int(line.split()[1]) for line in status if line.startswith("RssAnon"))
        with open(f"/proc/{pid}/schedstat") as schedstat:
            return kib * 1024, int(schedstat.read().split()[0]) / 1e9

    def measure(self, what, replica, count, add, most_bytes):
        """Adds a tenth and then the rest. Time is compared only in a soak, on a quiet machine."""
        costs, (memory, cpu), done = [], self.usage(replica), 0
        for total in count // 10, count:
            add(range(done, total))
            done, (memory_now, cpu_now) = total, self.usage(replica)
            costs.append(((memory_now - memory) / total, (cpu_now - cpu) / total * 1e6))
            print("\nmeasured: %d %s, each %.0f bytes and %.1f us" % (total, what, *costs[-1]))
        self.assertLess(costs[1][0], most_bytes)
        self.assertLess(costs[1][0], max(costs[0][0], most_bytes / 2) * 1.5)
        if SOAK:
            self.assertLess(costs[1][1], costs[0][1] * 3)

    def test_held_locks(self):
        cluster = self.start(program=PLAIN_RINGSTAR)
        leader, follower = cluster.leader(), cluster.followers()[0]
        client = self.client(leader)
        terms = client.info()["term"]

        def add(numbers):
            for first in numbers[::5000]:
                batch = range(first, min(first + 5000, numbers.stop))
                client.socket.sendall(b"".join(
                    b"LOCK.ACQUIRE lock:%011d owner:%010d %d\n" % (n, n, LONG) for n in batch))
                self.assertEqual({client.input.readline()[:1] for _ in batch}, {b":"})

        self.measure("locks", leader, LOCKS, add, most_bytes=300)
        cluster.stop(follower)
        cluster.start(follower)
        cluster.await_health()
        until(lambda: cluster.info(follower)["locks"] == LOCKS, "the blank replica has them all")
        self.assertEqual(self.client(follower).lock_info(f"lock:{LOCKS - 1:011}")["holders"],
                         [b"owner:%010d" % (LOCKS - 1)])
        self.assertEqual(client.info()["term"], terms)

    def test_locks_that_expire_together_are_all_dropped(self):
        cluster = self.start(program=PLAIN_RINGSTAR)
        acquires = [("LOCK.ACQUIRE", n, "a", 500) for n in range(LOCKS // 10)]
        self.assertEqual(set(map(type, self.client(2).pipeline(acquires))), {int})
        until(lambda: not any(cluster.info(i)["state_bytes"] for i in cluster.ids), "all are gone")

    def test_low_memory_gives_back_what_a_load_took(self):
        cluster = self.start(program=PLAIN_RINGSTAR, low_memory=True)
        client, away = self.client(cluster.followers()[0]), cluster.followers()[1]
        cluster.stop(away)
        for turn in range(20):
            writes = [("SET", "key", f"{turn}:{n}".ljust(8192)) for n in range(100)]
            self.assertEqual(set(client.pipeline(writes)), {"OK"})
        cluster.start(away)
        cluster.await_health()
        self.assertEqual(self.client(away)("GET", "key").strip(), b"19:99")
        until(lambda: max(self.usage(i)[0] for i in cluster.ids) < 9e6, "the memory is back")
        with open(f"/proc/{cluster.processes[away].pid}/status") as status:
            self.assertIn("THP_enabled:\t0\n", list(status))

    def test_connections(self):
        cluster = self.start(program=PLAIN_RINGSTAR)
        replica, clients = cluster.followers()[0], []

        def add(numbers):
            for n in numbers:
                clients.append(self.client(replica))
                clients[n].socket.sendall(encode("SET", "shared", n))
            self.assertEqual({clients[n].read() for n in numbers}, {"OK"})

        self.measure("connections", replica, CONNECTIONS, add, most_bytes=2000)
        for n, client in enumerate(clients):
            client.send("LOCK.ACQUIRE", n, n, LONG)
        self.assertEqual({type(client.read()) for client in clients}, {int})
        self.assertEqual(clients[0].info()["locks"], CONNECTIONS)

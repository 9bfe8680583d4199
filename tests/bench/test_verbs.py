"""The benchmark over verbs. Runs beside an rxe device, and prints what it measured."""

import unittest

from harness import BenchCase, report


class Verbs(BenchCase):
    seconds = 0.4

    def measure(self, line):
        result = self.result(f"{line} --transport verbs --set failure-timeout=10s")
        report("one host", line, result)
        return result

    def test_latency_beside_the_floor(self):
        for flags in ("--replicas 3 --floor", "--replicas 5"):
            self.measure(f"latency {flags}")

    def test_throughput_moves_its_entries_as_rdma_writes(self):
        for replicas in (3, 5):
            counters = self.measure(f"throughput --replicas {replicas}")["by_replica"]
            self.assertGreater(counters[0]["ring_writes"], 0)
            self.assertGreater(counters[0]["bytes_sent"], 64 * counters[0]["requests"])
            self.assertEqual([replica["two_sided_sends"] for replica in counters], [0] * replicas)

    def test_a_client_process(self):
        self.assertEqual(self.measure("ycsb --mix a --clients 1")["failed"], 0)

    def test_failover(self):
        self.assertGreater(self.measure("failover --rounds 1")["acknowledged_after"], 0)


if __name__ == "__main__":
    unittest.main()

"""The benchmark over verbs with a replica on each guest. Runs under `soft-roce/run --hosts 3
--drive`, and prints what it measured."""

import unittest

from harness import BENCH, BenchCase, report
from softroce.client import Lab, address_of

WHERE = "3 guests"


class Guests(BenchCase):
    def across(self, line):
        lab = Lab()
        peers = ",".join(f"{host}={address_of(host)}:7400" for host in lab.hosts)
        command = [BENCH, *line.split(), "--json", "--peers", peers]
        jobs = [lab.start(host, [*command, "--id", str(host)]) for host in lab.hosts]
        leader, *others = (job.output() for job in jobs)
        self.assertEqual(others, ["", ""])
        return self.verified(leader)

    def on_a_cluster(self, line):
        results = self.across(f"{line} --set failure-timeout=10s")
        for result in results:
            self.assertEqual((result["transport"], result["machines"]), ("verbs", 3))
            self.assertEqual([(replica["device"], replica["driver"], replica["fabric"])
                              for replica in result["by_replica"]],
                             [("rxe0", "rdma_rxe", "Soft-RoCE")] * 3)
        return results

    def test_a_latency_sweep(self):
        results = self.on_a_cluster("latency --sweep --seconds 0.2")
        self.assertEqual([result["size"] for result in results],
                         [8, 64, 256, 1024, 4096, 16384, 65536])
        for result in results:
            report(WHERE, f"latency --sweep, {result['size']} bytes", result)

    def test_throughput(self):
        (result,) = self.on_a_cluster("throughput --seconds 0.5")
        self.assertGreater(result["by_replica"][0]["ring_writes"], 0)
        report(WHERE, "throughput", result)

    def test_reads(self):
        (result,) = self.on_a_cluster("reads --seconds 0.2")
        self.assertGreater(result["by_replica"][1]["requests"], 0)
        report(WHERE, "reads", result)

    def test_the_floor(self):
        (result,) = self.across("floor --seconds 0.2")
        self.assertEqual((result["machines"], result["far_driver"]), (2, "rdma_rxe"))
        report("2 guests", "floor", result)


if __name__ == "__main__":
    unittest.main()

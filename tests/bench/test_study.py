"""What the scripts of bench/study make of results."""

import unittest

import compare


class Labels(unittest.TestCase):
    def page(self, device, driver, fabric):
        run = {"device": device, "driver": driver, "fabric": fabric, "p50_us": 3, "floor_ratio": 1}
        return "\n".join(compare.tables([{"verbs latency": run}], 1).values())

    def test_a_nic_is_not_called_soft_roce(self):
        text = self.page("mlx5_0", "mlx5_core", "RoCE")
        self.assertIn("device `mlx5_0`, driver `mlx5_core`", text)
        self.assertIn("| RoCE: Ringstar, verbs | 3.00 |", text)
        self.assertNotRegex(text, "Soft|real RDMA NIC|{")

    def test_soft_roce_is_not_passed_off_as_a_nic(self):
        text = self.page("rxe0", "rdma_rxe", "Soft-RoCE")
        self.assertIn("No figure here was taken on a real RDMA NIC", text)
        self.assertIn("Commit median, Soft-RoCE, over", text)


if __name__ == "__main__":
    unittest.main()

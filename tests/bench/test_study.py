"""What the scripts of bench/study make of results."""

import unittest

import compare
import parallel
import release


class Labels(unittest.TestCase):
    def page(self, device, driver, fabric):
        run = {"device": device, "driver": driver, "fabric": fabric, "p50_us": 3, "floor_ratio": 1}
        turns = [{"verbs latency": run, "guest tcp latency": {"p50_us": 12}}]
        return "\n".join([*compare.tables(turns, 1).values(), compare.verdicts(turns)])

    def test_a_nic_is_not_called_soft_roce(self):
        text = self.page("mlx5_0", "mlx5_core", "RoCE")
        self.assertIn("device `mlx5_0`, driver `mlx5_core`", text)
        self.assertIn("| Commit, verbs on RoCE | 3.00 |  | our tcp there: 12.0 | 0.250x |", text)
        self.assertNotRegex(text, "Soft|real RDMA NIC|{")

    def test_soft_roce_is_not_passed_off_as_a_nic(self):
        text = self.page("rxe0", "rdma_rxe", "Soft-RoCE")
        self.assertIn("No figure here was taken on a real RDMA NIC", text)
        self.assertIn("Commit median, Soft-RoCE, over", text)


class AgainstTheRelease(unittest.TestCase):
    LATENCY = release.Work("", None, +1, 1.03)
    THROUGHPUT = release.Work("", None, -1, 0.97)

    def verdict(self, work, ratios):
        return release.verdict(work, [{"release": 50, "this": 50 * ratio} for ratio in ratios])

    def test_the_interval_of_a_hundred_values_runs_from_the_40th_to_the_61st(self):
        self.assertEqual(release.median_interval(list(range(100, 0, -1))), (40, 61))

    def test_only_a_change_for_the_worse_misses(self):
        for ratio, verdicts in {1.02: ["met", "met"], 1.05: ["**missed**", "met"],
                                0.95: ["met", "**missed**"]}.items():
            self.assertEqual([self.verdict(work, [ratio] * 20)
                              for work in (self.LATENCY, self.THROUGHPUT)], verdicts)

    def test_an_absolute_target_is_not_a_ratio(self):
        work = release.Work("", None, +1, 16, absolute=True)
        self.assertEqual([self.verdict(work, [ratio] * 6) for ratio in (0.3, 0.4)],
                         ["met", "**missed**"])

    def test_noise_or_too_few_turns_is_no_pass(self):
        for ratios in ([0.9, 1.1] * 20, [1] * 5):
            self.assertIn("too noisy", self.verdict(self.LATENCY, ratios))


class Parallel(unittest.TestCase):
    def verdicts(self, key, base, ours, theirs):
        work = next(work for work in parallel.WORKS if work.key == key)
        turn = dict(zip([parallel.BASE, *parallel.COLUMNS],
                        ({key: value} for value in (base, ours, theirs, base))))
        return [line.rpartition(": ")[2] for line in parallel.verdicts(work, [turn])]

    def test_a_time_must_fall_and_a_rate_must_rise(self):
        self.assertEqual(self.verdicts("p50_us", 1000, 99, 101), ["met", "**missed**"])
        self.assertEqual(self.verdicts("ops_per_s", 1000, 4999, 5001), ["**missed**", "met"])


if __name__ == "__main__":
    unittest.main()

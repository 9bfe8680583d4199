"""The check on lock holds can fail."""

import unittest

from workload import Hold, hold_problem


class Holds(unittest.TestCase):
    def test_holds_in_turn_pass(self):
        self.assertIsNone(hold_problem([Hold(2, 0, 5, 6), Hold(1, 1, 2, 4), Hold(7, 6, 8, 9)]))

    def test_a_grant_that_arrived_after_its_ttl_proves_nothing(self):
        self.assertIsNone(hold_problem([Hold(1, 0, 9, 3), Hold(2, 1, 2, 5)]))

    def test_an_overlap_fails(self):
        self.assertIn("at once", hold_problem([Hold(1, 0, 1, 5), Hold(2, 0, 4, 6)]))

    def test_a_falling_token_fails(self):
        self.assertIn("fell", hold_problem([Hold(2, 0, 1, 2), Hold(1, 3, 4, 5)]))

    def test_a_repeated_token_fails(self):
        self.assertIn("twice", hold_problem([Hold(1, 0, 1, 2), Hold(1, 3, 4, 5)]))

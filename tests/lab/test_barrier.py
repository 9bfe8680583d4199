"""The doctor's full trial of the barrier that `commit = delivery` rests on."""

import unittest

from support import RUN, call


class Barrier(unittest.TestCase):
    def doctor(self, driver: str) -> str:
        done = call(RUN, "--driver", driver, "--", "build/ringstar", "doctor", "--timeout", "500s")
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        return done.stdout

    def test_it_holds_on_soft_roce(self) -> None:
        self.assertRegex(self.doctor("rxe"), r"ok +delivery .*each of 2000 closes\n.*may be set")

    def test_iwarp_never_suits_delivery(self) -> None:
        self.assertRegex(self.doctor("siw"), r"delivery +not on siw0.*iWARP.*\n.*do not set")

"""A peer returns after a power-off while its old connection still looks alive."""

import unittest
from pathlib import Path

from service import Service
from softroce.client import Lab, wait_until

# So slow that nothing is sent, and nothing times out, while the peer is away. Only its return can
# end the old connections.
FLAGS = ["--reads", "index", "--failure-timeout", "3000s", "--heartbeat", "900s"]
LOGS = Path("build/logs/return")


class Return(unittest.TestCase):
    def setUp(self):
        self.lab = Lab()
        self.service = Service(self.lab, "return", FLAGS)
        self.addCleanup(self.service.close, LOGS)

    def live_queue_pairs(self, host):
        listing = self.lab.run(host, ["rdma", "resource", "show", "qp"]).splitlines()
        return {line.split()[3] for line in listing if "type RC state RTS" in line}

    def test_the_new_connection_replaces_the_old(self):
        self.service.start_all()
        self.service.await_service()
        [leader] = self.service.leaders()
        away = max(set(self.lab.hosts) - {leader})
        self.service.insist(away, "SET", "before", "kept")
        wait_until(lambda: len(self.live_queue_pairs(leader)) == 2, "the links to settle")
        old = self.live_queue_pairs(leader)

        self.lab.power_off(away)
        self.lab.power_on(away)
        self.assertEqual(self.live_queue_pairs(leader), old)

        self.service.start(away)
        self.assertEqual(self.service.insist(away, "GET", "before"), "kept")
        self.service.await_service()
        wait_until(lambda: len(self.live_queue_pairs(leader) & old) == 1, "the old link to go")

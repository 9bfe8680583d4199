"""`ringstar doctor` beside an rxe device that is broken in one way after another."""

import unittest

from support import ROOT, RUN, call

SCRIPT = """
cp build/ringstar build/ringstar-leaky $TMPDIR && cd $TMPDIR
program=./ringstar trials=0
visit() { echo "==$1"; shift; "$@" $program doctor --barrier-trials $trials; echo "status $?"; }
nobody="setpriv --reuid 65534 --regid 65534 --clear-groups"
(trials=20; visit healthy prlimit --memlock=8388608 $nobody)
(trials=8 program=./ringstar-leaky; visit leaky)
visit memlock prlimit --memlock=65536 $nobody
visit cpu taskset 1
chmod 600 /dev/infiniband/rdma_cm; visit permission $nobody; chmod 666 /dev/infiniband/rdma_cm
ip link set dummy0 mtu 1500; visit mtu

mkdir -p rxe0/device
echo 5 >rxe0/device/numa_node
mount --bind rxe0 /sys/class/infiniband/rxe0; visit numa; umount /sys/class/infiniband/rxe0

visit rings prlimit --memlock=8388608 $nobody sh -c 'exec "$@" --ring-bytes 8MiB' sh
visit stranger sh -c 'exec "$@" --address 192.0.2.9' sh
visit namespace unshare --net
visit inside unshare --net sh -c 'ip link set lo up && ip link add inner up type dummy &&
    ip address add 198.51.100.1/24 dev inner && rdma link add inner type rxe netdev inner &&
    "$@"; status=$?; rdma link delete inner; exit $status' sh

ip address flush dev dummy0; visit address
ip link set dummy0 down; visit port
rdma link delete rxe0; visit device
"""


class Usage(unittest.TestCase):
    def test_bad_arguments_are_named(self):
        for *arguments, cause in (("extra", "unexpected argument"), ("--port", "0", "1 to 65535"),
                                  ("--timeout", "soon", "a duration"), ("--tos", "256", "tos"),
                                  ("--barrier-trials", "-1", "from 0"),
                                  ("--peer", "fe80::1", "link-local")):
            done = call(ROOT / "build" / "ringstar", "doctor", *arguments)
            self.assertEqual((done.returncode, done.stdout), (2, ""), arguments)
            self.assertIn(cause, done.stderr)


class Doctor(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        done = call(RUN, "--", "sh", "-c", SCRIPT, cwd=ROOT)
        if done.returncode != 0:
            raise AssertionError(done.stderr)
        cls.visits = dict(visit.split("\n", 1) for visit in done.stdout.split("==")[1:])

    def expect(self, visit, finding, remedy, status):
        self.assertRegex(self.visits[visit], rf"{finding}.*\n( +->.*\n)* +->.*{remedy}")
        self.assertTrue(self.visits[visit].endswith(f"status {status}\n"), self.visits[visit])

    def test_a_healthy_host_is_ready(self):
        self.assertRegex(self.visits["healthy"], r"(?s)192.0.2.1 on dummy0.*ok +connection.*"
                                                 r"warnings: 0.*status 0")

    def test_a_few_closes_that_held_do_not_allow_delivery(self):
        self.expect("healthy", "ok +delivery .* each of 20 closes", "too few.*--barrier-trials", 0)

    def test_a_device_that_takes_writes_after_the_close(self):
        self.expect("leaky", "warning +delivery .*lacked a completed write", "do not set", 0)

    def test_rings_that_a_replica_could_not_lock(self):
        self.expect("rings", "PROBLEM +connection", "too little locked memory", 1)

    def test_an_address_that_is_not_this_hosts(self):
        self.expect("stranger", "PROBLEM +connection", "no RDMA device has the address", 1)

    def test_another_network_namespace_than_the_devices(self):
        self.expect("namespace", "no IP address reaches", "network namespace", 1)
        self.assertNotIn("rdma link", self.visits["namespace"])

    def test_soft_roce_inside_a_network_namespace(self):
        self.expect("inside", "PROBLEM +connection", "network namespace", 1)

    def test_too_little_locked_memory(self):
        self.expect("memlock", "PROBLEM +locked memory +64 KiB", "LimitMEMLOCK", 1)

    def test_one_cpu(self):
        self.expect("cpu", "warning +CPUs +1 ", "two or more", 0)

    def test_no_permission(self):
        self.expect("permission", "PROBLEM +device +cannot open", "/dev/infiniband", 1)

    def test_a_small_mtu(self):
        self.expect("mtu", "warning +MTU +1024", "ip link set dummy0 mtu 9000", 0)

    def test_a_device_far_from_the_allowed_cpus(self):
        self.expect("numa", "warning +NUMA +rxe0 is on node 5", "cpunodebind=5", 0)

    def test_no_address(self):
        self.expect("address", "no IP address reaches rxe0/1", "ip address add", 1)

    def test_a_port_that_is_down(self):
        self.expect("port", "rxe0/1 is down", "ip link set", 1)

    def test_no_device(self):
        self.expect("device", "PROBLEM +device +no RDMA device", "rdma link add", 1)

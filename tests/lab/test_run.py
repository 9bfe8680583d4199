"""soft-roce/run as a user sees it. Boots are slow, so each checks as much as it can."""

import os
import shutil
import subprocess
import unittest
from contextlib import suppress
from pathlib import Path
from unittest import mock

from support import ROOT, RUN, call, scratch
from softroce.client import Lab, wait_until

PROBE = r'''
echo "$PWD|$1|$GREETING|$RINGSTAR_ADDR"
echo complaint >/dev/stderr
exec >"$RINGSTAR_RESULTS/report" 2>&1
ibv_devices
echo scratch >"$TMPDIR/file" && cat "$TMPDIR/file"
echo changed >note
touch /etc/ringstar-probe
soft-roce/run --native -- sh -c 'echo "existing $RINGSTAR_ADDR"'
rdma link delete rxe0 && ip address flush dev dummy0
RINGSTAR_ADDR=none soft-roce/run --native -- sh -c 'echo "added $RINGSTAR_ADDR"; rdma link'
echo "links left: $(rdma link | wc -l)"
sleep 1000 &
exit 7
'''


def guests_under(directory):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            program, _, arguments = path.read_bytes().partition(b"\0")
            if b"qemu" in program and bytes(directory) in arguments:
                found.append(path.parent.name)
    return found


class OneGuest(unittest.TestCase):
    """From a copy of the tool in an awkward place."""

    @classmethod
    def setUpClass(cls):
        cls.checkout = scratch(cls.addClassCleanup) / "a checkout, moved"
        shutil.copytree(ROOT / "soft-roce", cls.checkout / "soft-roce")
        (cls.checkout / "note").write_text("original")
        cls.done = call("soft-roce/run", "--results", "out", "--", "sh", "-c", PROBE, "sh",
                        "it's $a b", cwd=cls.checkout, env=os.environ | {"GREETING": "hello"})
        if cls.done.returncode == 125:
            raise AssertionError(cls.done.stderr)
        cls.report = (cls.checkout / "out" / "report").read_text()

    def test_gets_the_directory_arguments_and_environment(self):
        self.assertEqual(self.done.stdout, f"{self.checkout}|it's $a b|hello|192.0.2.1\n")

    def test_passes_on_errors_and_the_status_without_boot_noise(self):
        lines = [line for line in self.done.stderr.splitlines()
                 if "guest image" not in line and "are emulated" not in line]
        self.assertEqual((lines, self.done.returncode), (["complaint"], 7))

    def test_has_an_rxe_device_and_scratch_space(self):
        self.assertRegex(self.report, r"(?s)rxe0.*\nscratch\n")

    def test_cannot_change_the_host(self):
        self.assertIn("Read-only file system", self.report)
        self.assertEqual((self.checkout / "note").read_text(), "original")

    def test_native_uses_a_device_that_exists(self):
        self.assertIn("existing 192.0.2.1\n", self.report)

    def test_native_adds_a_device_and_removes_it(self):
        self.assertRegex(self.report, r"added 192.0.2.1\nlink rxe\d+/1 state ACTIVE.*\n"
                                      r"links left: 0\n")


class Endings(unittest.TestCase):
    def start(self, *options):
        self.temporary = scratch(self.addCleanup)
        lab = subprocess.Popen([RUN, *options, "--", "sleep", "1000"], stderr=subprocess.PIPE,
                               text=True, env=os.environ | {"TMPDIR": str(self.temporary)})
        self.addCleanup(lab.communicate)
        self.addCleanup(lab.kill)
        return lab

    def guests(self):
        return guests_under(self.temporary)

    def test_the_time_limit_leaves_nothing_behind(self):
        lab = self.start("--timeout", "1")
        self.assertEqual(lab.wait(), 124)
        self.assertIn("time limit of 1 s", lab.stderr.read())
        self.assertEqual((self.guests(), list(self.temporary.iterdir())), ([], []))

    def test_sigterm_leaves_nothing_behind(self):
        lab = self.start()
        wait_until(lambda: self.guests() and any(self.temporary.glob("*/host1")), "QEMU to start")
        lab.terminate()
        self.assertEqual(lab.wait(), 143)
        self.assertEqual((self.guests(), list(self.temporary.iterdir())), ([], []))

    def test_sigkill_takes_the_guest_along(self):
        lab = self.start()
        wait_until(self.guests, "QEMU to start")
        lab.kill()
        wait_until(lambda: not self.guests(), "the guest to end", 30)

    def test_bad_arguments_are_named(self):
        for arguments, cause in ((["--hosts", "0"], "between 1 and 9"), (["--drive"], "--hosts")):
            done = call(RUN, *arguments, "--", "true")
            self.assertEqual(done.returncode, 2)
            self.assertIn(cause, done.stderr)


class Requests(unittest.TestCase):
    def test_an_owner_that_is_quicker_than_the_creation_of_a_file_does_no_harm(self):
        directory = scratch(self.addCleanup)
        (directory / "requests").mkdir()
        (directory / "hosts").write_text("1")
        served = []

        def serve(*_):
            for request in (directory / "requests").iterdir():
                served.append(request.name.split(".")[1])
                request.unlink()

        def open_as_a_guest_does(path, *arguments, create=os.open):
            descriptor = create(path, *arguments)
            serve()
            os.stat(path)
            return descriptor

        with mock.patch("os.open", open_as_a_guest_does), mock.patch("time.sleep", serve):
            Lab(directory).plug(1)
        self.assertEqual(served, ["plug"])


class SeveralGuests(unittest.TestCase):
    def test_each_runs_the_command_and_a_failure_ends_the_run(self):
        script = '''echo "$RINGSTAR_HOST $RINGSTAR_ADDR $RINGSTAR_ADDRS"
            if [ "$RINGSTAR_HOST" = 1 ]; then sleep 1000; fi
            until grep -qs ^1 $RINGSTAR_LAB/host1/job*/stdout; do sleep 0.1; done
            soft-roce/ctl exec 1 -- sh -c 'echo from $RINGSTAR_HOST; exit 3' '''
        done = call(RUN, "--hosts", "2", "--", "sh", "-c", script, cwd=ROOT)
        self.assertEqual(done.returncode, 3, done.stderr)
        self.assertEqual(sorted(done.stdout.splitlines()), ["1 192.0.2.1 192.0.2.1,192.0.2.2",
                                                            "2 192.0.2.2 192.0.2.1,192.0.2.2",
                                                            "from 1"])

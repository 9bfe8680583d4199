"""KVM that does not work, and guests that do not boot, with a script standing in for QEMU."""

import contextlib
import io
import os
import unittest
from pathlib import Path
from unittest import mock

from support import RUN, call, scratch
from softroce import accel, image, tools

HANG = "exec sleep 1000"
PAUSED = f"echo 'KVM internal error. Suberror: 1' >&2; {HANG}"


class StandIn(unittest.TestCase):
    def setUp(self):
        self.directory = scratch(self.addCleanup)
        self.calls = self.directory / "calls"
        self.path = {"PATH": f"{self.directory}:{os.environ['PATH']}"}

    def qemu(self, under_kvm, emulated=HANG):
        script = self.directory / "qemu-system-x86_64"
        script.write_text(f'#!/bin/sh\necho "$$ $2" >>{self.calls}\n'
                          f'if [ "$2" = kvm ]; then {under_kvm}; else {emulated}; fi\n')
        script.chmod(0o755)

    def accelerators(self):
        calls = [line.split() for line in self.calls.read_text().splitlines()]
        self.assertEqual([pid for pid, _ in calls if Path("/proc", pid).exists()], [])
        return [name.split(",")[0] for _, name in calls]


class Probe(StandIn):
    def choose(self, wish="auto", seconds=300):
        said = io.StringIO()
        with mock.patch.dict(os.environ, self.path), contextlib.redirect_stderr(said), \
                mock.patch.multiple(accel, KVM_DEVICE=Path(os.devnull), PROBE_SECONDS=seconds):
            return accel.choose(wish, self.directory, self.directory), said.getvalue()

    def test_a_paused_guest_means_emulation_and_is_remembered(self):
        self.qemu(PAUSED)
        answer, said = self.choose()
        self.assertEqual(answer, "tcg")
        self.assertRegex(said, r"\A.*KVM internal error.*emulated.*\n\Z")
        self.assertEqual(self.choose(), ("tcg", ""))
        self.assertEqual(self.accelerators(), ["kvm"])

    def test_a_silent_guest_means_emulation(self):
        self.qemu(HANG)
        answer, said = self.choose(seconds=0.2)
        self.assertEqual(answer, "tcg")
        self.assertIn("did not start in 0.2 s", said)

    def test_a_refusal_by_qemu_is_quoted(self):
        self.qemu("echo first; echo 'failed to initialize kvm' >&2; exit 1")
        self.assertIn("(failed to initialize kvm)", self.choose()[1])

    def test_kvm_that_works_is_used_and_an_answer_from_another_boot_is_not(self):
        self.qemu(f"{(image.GUEST_FILES / 'init').read_text().splitlines()[3]}; {HANG}")
        (self.directory / "accel").write_text("tcg another-boot\n")
        self.assertEqual([self.choose(), self.choose()], [("kvm", "")] * 2)
        self.assertEqual(self.accelerators(), ["kvm"])

    def test_the_switch_asks_nothing(self):
        self.qemu(PAUSED)
        self.assertEqual([self.choose("kvm"), self.choose("tcg")], [("kvm", ""), ("tcg", "")])
        self.assertFalse(self.calls.exists())


class Runs(StandIn):
    def run_lab(self, *options, **variables):
        """With a cache of its own, which borrows the image."""
        cache = self.directory / "ringstar"
        cache.mkdir()
        (cache / image.ensure().name).symlink_to(image.ensure())
        variables = {"XDG_CACHE_HOME": str(self.directory), "RINGSTAR_ACCEL": ""} | variables
        # As `run` itself, but for a /dev/kvm that opens on any machine.
        program = (f"import runpy, sys; sys.path.insert(0, {str(Path(RUN).parent)!r}); "
                   f"from softroce import accel; accel.KVM_DEVICE = {os.devnull!r}; "
                   f"runpy.run_path({RUN!r}, run_name='__main__')")
        return call("/usr/bin/python3", "-c", program, *options, "--", "ibv_devices",
                    env=os.environ | self.path | variables)

    def test_a_stuck_kvm_costs_one_line_and_the_command_runs(self):
        self.qemu(PAUSED, f'exec {tools.find("qemu-system-x86_64")} "$@"')
        done = self.run_lab()
        self.assertEqual(done.returncode, 0, done.stderr)
        self.assertIn("rxe0", done.stdout)
        self.assertRegex(done.stderr, r"\Asoft-roce: KVM does not work here.*\n\Z")
        self.assertEqual(self.accelerators(), ["kvm", "tcg"])

    def test_a_boot_that_stalls_is_reported_with_its_console_and_tried_once_more(self):
        self.qemu(HANG, f"echo last words; {HANG}")
        done = self.run_lab("--stall", "2", RINGSTAR_ACCEL="tcg")
        self.assertEqual(done.returncode, 125)
        self.assertRegex(done.stderr, r"once more\n.*no progress for 2 s while booting.*\n"
                                      r"last words\n")
        self.assertEqual(self.accelerators(), ["tcg", "tcg"])

    def test_kvm_that_was_insisted_on_fails_at_once(self):
        self.qemu(PAUSED)
        done = self.run_lab("--accel", "kvm")
        self.assertEqual(done.returncode, 125)
        self.assertRegex(done.stderr, "fault in KVM.*--accel tcg.*\nKVM internal error")

    def test_a_bad_variable_is_named(self):
        done = self.run_lab(RINGSTAR_ACCEL="fast")
        self.assertEqual(done.returncode, 2)
        self.assertIn("RINGSTAR_ACCEL is fast", done.stderr)

"""The scripts behind make: each must be able to fail, and must say why."""

import os
import unittest

from support import ROOT, call, scratch


class InScratch(unittest.TestCase):
    def setUp(self):
        self.tree = scratch(self.addCleanup)

    def write(self, name, text):
        path = self.tree / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def script(self, name, *arguments, **variables):
        return call(ROOT / "scripts" / name, *arguments, cwd=self.tree,
                    env={"PATH": os.environ["PATH"]} | variables)


class Layers(InScratch):
    def check(self, source, text):
        for header in ("core/log.h", "lease/lease.h", "runtime/node.h"):
            self.write(header, "")
        self.write(source, text)
        compiled = call("cc", "-c", "-iquote.", source, "-o", source[:-1] + "o", cwd=self.tree)
        self.assertEqual(compiled.returncode, 0, compiled.stderr)
        done = self.script("check-layers", ".")
        self.assertEqual(done.returncode, 1 if done.stderr else 0)
        return done.stderr

    def test_leases_may_build_on_the_core(self):
        self.assertEqual(self.check("lease/a.c", '#include "core/log.h"\nconst int a = 1;'), "")

    def test_the_core_may_not_include_leases(self):
        self.assertIn("core/ may not include", self.check("core/a.c", '#include "lease/lease.h"'))

    def test_a_relative_include_is_no_way_round(self):
        self.assertIn("lockd/ may not", self.check("lockd/a.c", '#include "../runtime/node.h"'))

    def test_the_core_may_not_read_a_clock(self):
        source = "#include <time.h>\nlong now(void) { return time(0); }"
        self.assertIn("may not use time", self.check("core/a.c", source))

    def test_the_core_may_not_have_a_global(self):
        source = "int next(void) { static int count; return ++count; }"
        self.assertIn("may not have the global count", self.check("core/a.c", source))

    def test_the_replica_names_a_protocol_only_in_its_tables(self):
        source = "/* Raft* */ const int lanes_of_mencius = 1;"
        self.assertEqual(self.check("replica/tables.c", source), "")
        self.assertIn("may name a protocol or read mode: mencius",
                      self.check("replica/a.c", source))

    def test_the_store_may_not_include_the_runtime(self):
        self.assertIn("store/ may not", self.check("store/a.c", '#include "runtime/node.h"'))

    def test_two_files_may_not_share_a_name(self):
        self.write("bench/log.h", "")
        self.assertIn("has the same name", self.check("core/a.c", "const int a = 1;"))


class Suites(InScratch):
    def test_failures_skips_and_hangs_all_fail_the_run(self):
        self.write("Makefile", "good:; @echo Ran 3 tests\nbad:; @echo the cause; false\n"
                               "skips:; @echo 'OK (skipped=1)'\nhangs:; @sleep 1000\n")
        done = self.script("run-suites", "600", "bad", "skips", "good")
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stdout, r"(?s)bad +FAILED.*the cause.*skips +SKIPPED.*"
                                      r"good +ok.* 3 tests.*suites: 1 passed, 2 failed\n")
        self.assertRegex(self.script("run-suites", "0.1", "hangs").stdout, "hangs +TIMED OUT")

    def test_without_git_history_the_upgrade_suite_says_so_and_is_not_a_pass(self):
        self.write("Makefile", f".SILENT:\ninclude {ROOT}/mk/upgrade.mk\n")
        done = self.script("run-suites", "600", "test-upgrade")
        self.assertEqual(done.returncode, 0)
        self.assertRegex(done.stdout, r"(?s)test-upgrade +NOT RUN.*there is no git history.*"
                                      r"suites: 0 passed, 0 failed, 1 not run\n")


class Setup(InScratch):
    """Against stand-ins for the package tools, which log their arguments."""

    def setup(self, *arguments, missing="", apt=True):
        for tool in ("bash", "env", "tr", "sort", "fold", "sed"):
            (self.tree / tool).symlink_to(f"/usr/bin/{tool}")
        log = self.write("log", "")
        tools = {"dpkg-query": f'[ "$4" = "{missing}" ] || echo installed', "sudo": 'exec "$@"'}
        if apt:
            tools["apt-get"] = f'echo "$*" >>"{log}"'
        for tool, body in tools.items():
            self.write(tool, f"#!/bin/sh\n{body}\n").chmod(0o755)
        return self.script("setup", *arguments, PATH=str(self.tree)), log.read_text()

    def test_installs_only_what_is_missing_and_says_so(self):
        done, log = self.setup("demo", missing="cpio")
        self.assertEqual(done.stdout, "setup: installing cpio\n")
        self.assertTrue(log.endswith("install --no-install-recommends cpio\n"), log)

    def test_the_demo_does_not_need_what_tests_do(self):
        done, log = self.setup("demo", missing="clang")
        self.assertEqual((done.returncode, done.stdout, log), (0, "", ""))

    def test_a_check_installs_nothing_and_says_what_to_run(self):
        done, log = self.setup("--check", "build", missing="libnuma-dev")
        self.assertEqual((done.returncode, log), (1, ""))
        self.assertRegex(done.stderr, r"(?s)libnuma-dev.*scripts/setup build")

    def test_names_the_packages_on_other_systems(self):
        self.assertIn("libibverbs-dev", self.setup("build", apt=False)[0].stdout)

    def test_an_unknown_group_is_refused(self):
        self.assertEqual(self.setup("nonsense")[0].returncode, 2)

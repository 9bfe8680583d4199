"""Ringstar as a stranger gets it: installed or packaged from a clone, which is then deleted."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import dev_port, until

ROOT = Path(__file__).resolve().parents[2]
WORK = Path()  # set up for the module


def sh(script, cwd=None, **variables):
    """Returns what a script printed. It inherits nothing from the make that runs these tests."""
    inherited = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
    done = subprocess.run(["sh", "-ec", script], cwd=cwd or WORK, env=inherited | variables,
                          capture_output=True, text=True, timeout=800)
    if done.returncode != 0:
        raise AssertionError(f"`{script}` ended with {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout


def setUpModule():
    global WORK
    WORK = Path(tempfile.mkdtemp(prefix="ringstar-install-"))
    unittest.addModuleCleanup(shutil.rmtree, WORK)
    # A repository of the working tree, so that what is tested is what is about to be committed.
    shutil.copytree(ROOT, WORK / "origin", symlinks=True,
                    ignore=shutil.ignore_patterns(".git", "build", "node_modules"))
    sh("""git -C origin init -q
          git -C origin add -A
          git -C origin -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false \
              commit -qm test
          git clone -q "file://$PWD/origin" "a checkout"
          top=$PWD
          cd "a checkout"
          make deb CFLAGS=-O0
          make install PREFIX="$top/prefix"
          make install DESTDIR="$top/staged here"
          find "$top/staged here" ! -type d >"$top/staged-files"
          make uninstall DESTDIR="$top/staged here"
          mv build/*.deb "$top/ringstar.deb"
          cd "$top"
          rm -rf origin "a checkout"
          dpkg-deb -x ringstar.deb package""")


class Usable:
    """What must hold of any installation. `prefix` is where it lies."""

    def sh(self, script):
        return sh(script, **self.variables())

    def variables(self):
        library = next(self.prefix.rglob("libringstar.so")).parent
        return {"PATH": f"{self.prefix}/bin:{os.environ['PATH']}", "LD_LIBRARY_PATH": str(library),
                "PKG_CONFIG_PATH": f"{library}/pkgconfig", "PKG_CONFIG_SYSROOT_DIR": self.sysroot,
                "EXAMPLE": f"{self.prefix}/share/doc/ringstar/examples/counter.c"}

    def build_and_run(self, compiler, flags=""):
        self.sh(f"{compiler} -Wall -Werror -o counter $EXAMPLE "
                f"$(pkg-config {flags} --cflags --libs ringstar)")
        self.assertRegex(self.sh("./counter"), r"\d")
        return self.sh("objdump -p counter")

    def test_the_example_builds_as_c(self):
        self.assertRegex(self.build_and_run("cc"), r"NEEDED +libringstar\.so\.0\n")

    def test_the_example_builds_as_cxx(self):
        self.assertRegex(self.build_and_run("c++ -x c++"), r"NEEDED +libringstar\.so\.0\n")

    def test_the_example_builds_statically(self):
        for compiler in ("cc", "c++ -x c++"):
            self.assertNotIn("NEEDED", self.build_and_run(f"{compiler} -static", "--static"))

    def test_the_benchmark_runs(self):
        self.assertIn('"verified": true', self.sh("ringstar-bench latency --seconds 0.1 --json"))

    def test_dev_serves_a_lock(self):
        port = self.enterContext(dev_port())
        dev = subprocess.Popen([self.prefix / "bin/ringstar", "dev", "--port", str(port)], cwd=WORK,
                               stdout=subprocess.DEVNULL)
        self.addCleanup(dev.wait, 60)
        self.addCleanup(dev.terminate)
        acquire = f"redis-cli -p {port} LOCK.ACQUIRE door me 600000 || true"
        token = until(lambda: re.fullmatch(r"(\d+)\n", sh(acquire)), "it grants a lock")[1]
        self.assertEqual(sh(f"redis-cli -p {port} LOCK.CHECK door {token}"), "1\n")


class FromThePackage(Usable, unittest.TestCase):
    def setUp(self):
        self.sysroot = str(WORK / "package")
        self.prefix = WORK / "package/usr"

    def test_it_depends_on_what_it_uses(self):
        self.assertRegex(sh("dpkg-deb -f ringstar.deb Depends"), "librdmacm1.*ibverbs-providers")

    def test_the_unit_raises_the_locked_memory_limit(self):
        unit = (WORK / "package/lib/systemd/system/ringstar.service").read_text()
        self.assertRegex(unit, r"(?s)\nExecStart=/usr/bin/ringstar serve .*\nLimitMEMLOCK=")

    def test_no_link_dangles(self):
        self.assertEqual(sh("find package -xtype l"), "")


class FromMakeInstall(Usable, unittest.TestCase):
    def setUp(self):
        self.sysroot = ""
        self.prefix = WORK / "prefix"
        header = (self.prefix / "include/ringstar.h").read_text()
        self.declared = set(re.findall(r"^RINGSTAR_API [^(]*?(\w+)\(", header, re.M))
        self.documented = set(re.findall(r"\*/\nRINGSTAR_API [^(]*?(\w+)\(", header))

    def manual(self, page):
        text = sh(f"groff -man -ww -Tascii -P-cbou -rLL=300n prefix/share/man/{page} 2>&1")
        self.assertNotIn("warning:", text)
        return text

    def test_both_libraries_export_the_header_and_nothing_else(self):
        for library in ("-D prefix/lib/libringstar.so", "-g prefix/lib/libringstar.a"):
            symbols = re.findall(r"^\w+ [^A] (\w+)", sh(f"nm --defined-only {library}"), re.M)
            self.assertEqual(set(symbols), self.declared)

    def test_every_function_is_prefixed_and_documented(self):
        self.assertEqual(self.documented, self.declared)
        page = self.manual("man3/ringstar_open.3")
        for name in self.declared:
            self.assertRegex(name, "^ringstar_")
            self.assertIn(f"{name}(", page)
            self.assertTrue((self.prefix / f"share/man/man3/{name}.3").exists(), name)

    def test_the_library_links_only_what_it_uses(self):
        needed = set(re.findall(r"NEEDED +lib([a-z]+)", sh("objdump -p prefix/lib/libringstar.so")))
        self.assertEqual(needed, {"c", "ibverbs", "numa", "rdmacm", "sodium", "uring"})

    def test_the_manual_has_every_flag(self):
        subcommands = re.findall(r"^  (\w+) ", self.sh("ringstar --help"), re.M)
        self.assertIn("serve", subcommands)
        for page, commands in (("ringstar-bench", [""]), ("ringstar", ["", *subcommands])):
            text = self.manual(f"man1/{page}.1")
            usage = "".join(self.sh(f"{page} {command} --help") for command in commands)
            flags = set(re.findall(r"--[a-z][-a-z]*", usage))
            self.assertEqual(flags - set(re.findall(r"--[a-z][-a-z]*", text)), set(), page)

    def test_uninstall_removes_all_that_install_staged(self):
        self.assertIn("staged here/usr/local/bin/ringstar\n", (WORK / "staged-files").read_text())
        self.assertEqual(sh("find 'staged here' ! -type d"), "")

    def test_a_static_program_finds_the_rdma_drivers(self):
        self.build_and_run("cc -static", "--static")
        sh(shlex.quote(str(ROOT / "soft-roce/run")) + """ -- sh -ec '
            umask 077
            head -c 32 /dev/urandom | base64 >$TMPDIR/secret
            ./counter transport verbs secret-file $TMPDIR/secret \
                peers 1=$RINGSTAR_ADDR:7001,2=$RINGSTAR_ADDR:7002,3=$RINGSTAR_ADDR:7003'""")

#!/usr/bin/python3
"""Plants bugs, one at a time, in a scratch copy of the source; the simulator must catch each.

usage: mutants.py [NAME...]
       mutants.py --fit        only checks that each still fits the source
"""
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile

HERE = pathlib.Path(__file__).resolve().parent
ROOT = HERE.parents[1]
COPIED = ["Makefile", "mk", "scripts", "include", "core", "lease", "mencius", "parallel", "replica",
          "client", "flair", "tests/sim", "tests/history", "tests/core", "os", "rdma", "tests/rdma"]
SEEDS = "1..20000"


def read_mutants():
    """Parses mutants.txt into (name, file, edits, simulator flags)."""
    mutants = []
    for block in (HERE / "mutants.txt").read_text().split("\n\n"):
        lines = [line for line in block.splitlines() if not line.startswith("#")]
        if lines:
            name, path, *flags = lines[0].split()
            if not re.fullmatch(r"(-\+)+", "".join(line[0] for line in lines[1:])):
                sys.exit(f"mutants: {name} is not made of pairs of a - line and a + line")
            edits = [(old[2:], new[2:]) for old, new in zip(lines[1::2], lines[2::2])]
            mutants.append((name, path, edits, flags))
    return mutants


def plant(path, edits):
    """Returns the file with each edit made, at the one place that fits however it is wrapped."""
    source = (ROOT / path).read_text()
    for old, new in edits:
        pattern = r"\s*".join(re.escape(word) for word in old.split())
        source, count = re.subn(pattern, lambda _: new, source)
        if count != 1:
            sys.exit(f"mutants: {count} places in {path}, not one, read: {old}")
    return source


def build(scratch, program="build/ringstar-sim"):
    subprocess.run(["make", "-j2", "-C", scratch, "VARIANT=", program], check=True,
                   stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return scratch / program


def fail_test(scratch, program, *arguments):
    """Returns that a test program fails, or None."""
    run = subprocess.run([build(scratch, program), *arguments], capture_output=True, timeout=900)
    return f"{program} fails" if run.returncode != 0 else None


def simulate(simulator, flags, seeds):
    """Returns why the simulator failed, or None."""
    if "--scenario" not in flags:
        flags = ["--seeds", seeds] + flags
    run = subprocess.run([simulator] + flags, cwd=HERE / "scenarios",
                         stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=900)
    if run.returncode not in (0, 1) or "cannot open" in run.stdout:
        sys.exit(f"mutants: the simulator did not run:\n{run.stdout}")
    lines = run.stdout.splitlines()
    if run.returncode == 0:
        return None
    return lines[-1].split(" failed")[0] + ": " + re.sub(r"^FAILED at .*? ms +", "", lines[0])


def catch(mutated, sound, flags):
    """Returns how the mutant was caught, or None. Without it the same run must pass."""
    failure = simulate(mutated, flags, SEEDS)
    if failure:
        seed = re.match(r"seed (\d+)", failure)
        if blame := simulate(sound, flags, seed[1] if seed else SEEDS):
            sys.exit(f"mutants: this fails with no bug planted: {blame}")
    return failure


def main():
    mutants = [(name, path, plant(path, edits), flags)
               for name, path, edits, flags in read_mutants()]
    if sys.argv[1:] == ["--fit"]:
        return 0
    mutants = [mutant for mutant in mutants if mutant[0] in sys.argv[1:] or not sys.argv[1:]]
    if not mutants:
        sys.exit("mutants: no mutant has that name")
    survivors = 0
    with tempfile.TemporaryDirectory() as directory:
        scratch = pathlib.Path(directory)
        for name in COPIED:
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(ROOT / name, scratch / name)
        sound = shutil.copy(build(scratch), scratch / "sound-sim")
        for name, path, mutated, flags in mutants:
            source = (scratch / path).read_text()
            (scratch / path).write_text(mutated)
            test = flags[1:] if flags[:1] == ["--run"] else None
            failure = fail_test(scratch, *test) if test else catch(build(scratch), sound, flags)
            (scratch / path).write_text(source)
            if test and fail_test(scratch, *test):
                sys.exit(f"mutants: {test[0]} fails with no bug planted")
            print(f"{name:33} {failure or 'SURVIVED'}"[:180], flush=True)
            survivors += failure is None
    print(f"mutants: {len(mutants) - survivors} passed, {survivors} failed")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())

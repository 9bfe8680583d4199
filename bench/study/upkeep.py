"""Takes the pauses of an operator's changes, and the time of a restart, from the tests of those."""

import argparse
import re
import sys
from pathlib import Path

import page
from running import Failure, output_of, progress

PROCEDURES = ["env", "SOAK=1", "PYTHONPATH=tests/lockd", sys.executable, "-B", "-m", "unittest",
              "test_procedures.UnderLoad"]
RESTARTS = [sys.executable, "-B", "tests/cluster/run.py", "sqlite:large_state"]

PAUSE = r"(.+): \d+ writes, longest pause (\d+) ms"
RESTART = r"(\d+ .iB): ([\d.]+) ms, "
LABELS = {"secret": "Longest pause in writes while the secret is changed",
          "read mode": "The same for the read mode",
          "address": "The same for the leader's address",
          "backup": "The same while a backup is taken",
          "10 MiB": "From a start to the first answer, on 10 MiB of SQLite",
          "1 GiB": "The same on 1 GiB"}


def take_turn() -> dict[str, float]:
    found = re.findall(PAUSE, output_of(PROCEDURES)) + re.findall(RESTART, output_of(RESTARTS))
    turn = {name: float(ms) for name, ms in found}
    if missing := LABELS.keys() - turn.keys():
        raise Failure(f"the tests printed no figure for {', '.join(sorted(missing))}")
    return turn


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="where the page goes")
    parser.add_argument("--turns", type=int, default=3, choices=range(1, 21), metavar="N")
    arguments = parser.parse_args()
    try:
        turns = [take_turn() for _ in range(arguments.turns)]
    except Failure as error:
        progress(f"compare-upkeep: {error}; the page is left as it was")
        return 1
    rows = ([label, page.with_spread([turn[name] for turn in turns])]
            for name, label in LABELS.items())
    text = (f"Taken on {page.hardware()}: medians of {len(turns)} turns, with the lowest and "
            f"highest.\n\n{page.table(['Work', 'ms'], rows)}")
    print(text)
    page.rewrite(arguments.docs, {"upkeep": text})
    return 0


if __name__ == "__main__":
    sys.exit(main())

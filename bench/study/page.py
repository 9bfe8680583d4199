"""Formats figures, and rewrites the parts of the docs that hold them."""

import math
import os
import platform
import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGES = ("performance.md", "papers.md", "protocols.md")


def number(value: float) -> str:
    """Three significant digits, without an exponent."""
    if value == 0:
        return "0"
    decimals = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def with_spread(values: list[float], unit: str = "") -> str:
    low, middle, high = map(number, (min(values), statistics.median(values), max(values)))
    return f"{middle}{unit}" + (f" ({low} to {high})" if low != high else "")


def size_name(size: int) -> str:
    for unit, name in ((1 << 20, "MiB"), (1 << 10, "KiB")):
        if size >= unit:
            return f"{size // unit} {name}"
    return f"{size} B"


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def hardware() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.M)
    virtual = "hypervisor" in Path("/proc/cpuinfo").read_text()
    release = ".".join(platform.release().split(".")[:2])
    return (f"{len(os.sched_getaffinity(0))} CPUs ({model[1] if model else platform.machine()})"
            f"{' of a virtual machine' if virtual else ''}, Linux {release}")


def rewrite(docs: Path, parts: dict[str, str]) -> None:
    """Puts each part between its <!-- begin NAME --> and <!-- end NAME --> lines."""
    texts = {page: ((docs if (docs / page).exists() else Path("docs")) / page).read_text()
             for page in PAGES}
    for name, part in parts.items():
        begin, end = f"<!-- begin {name} -->\n", f"<!-- end {name} -->"
        page = next((page for page, text in texts.items() if begin in text and end in text), None)
        if page is None:
            raise SystemExit(f"no page in {docs} has the markers of '{name}'")
        before, _, rest = texts[page].partition(begin)
        texts[page] = f"{before}{begin}\n{part}\n\n{end}{rest.partition(end)[2]}"
    docs.mkdir(parents=True, exist_ok=True)
    for page, text in texts.items():
        (docs / page).write_text(text)

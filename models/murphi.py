"""Joins the files of a model into one Murphi text, and runs Rumur on that.

A constant that is a number is a size, and is fixed when the text is compiled. One that is `true` or
`false` is a switch, and is set when the program starts, so that one program serves many searches.
"""

import hashlib
import os
import re
import subprocess
from pathlib import Path

HERE = Path(__file__).resolve().parent
SWITCH = re.compile(r"^  ([A-Z_]+): (true|false);.*\n", re.M)
# Rumur has no parameters. So a switch becomes a number from here on, and each such number in the
# verifier's source becomes a look at this variable.
FIRST_SWITCH = 7000
SWITCHES_VARIABLE = "MODEL_SWITCHES"
STOPPED = "stopped early"
PRELUDE = f"""#define _POSIX_C_SOURCE 200809L
#include <stdlib.h>
static const char *switches;
__attribute__((constructor)) static void read_switches(void) {{
  switches = getenv("{SWITCHES_VARIABLE}");
}}
"""
# Rumur's accessors take values of any width, bit by bit. Ours span two bytes at most, and with
# these a verifier compiles and runs at least twice as fast. MODEL_STOCK=1 leaves them out.
ACCESSORS = {
    "handle_read_raw": """
  if (h.width == 0) return 0;
  if (h.offset + h.width > 16) abort();
  unsigned bits = h.base[0] | (h.offset + h.width > 8 ? h.base[1] << 8 : 0);
  return bits >> h.offset & ((1u << h.width) - 1);""",
    "handle_write_raw": """
  if (h.width == 0) return;
  if (h.offset + h.width > 16) abort();
  unsigned mask = ((1u << h.width) - 1) << h.offset, bits = value << h.offset & mask;
  h.base[0] = (h.base[0] & ~mask) | bits;
  if (mask >> 8) h.base[1] = (h.base[1] & ~(mask >> 8)) | bits >> 8;""",
    "handle_copy": """
  for (; a.width > 8; a.base++, b.base++, a.width -= 8, b.width -= 8)
    handle_write_raw(NULL, (struct handle){a.base, a.offset, 8},
                     handle_read_raw(NULL, (struct handle){b.base, b.offset, 8}));
  handle_write_raw(NULL, a, handle_read_raw(NULL, b));""",
}
INLINED = "handle_(?:read|write)(?:_raw)?|handle_index|handle_narrow|decode_value|state_handle"


class Refused(Exception):
    """A model, or what is asked of it, is wrong."""


def run(*command: str | Path, text: str | None = None) -> str:
    # Rumur spends most of its time in malloc.
    done = subprocess.run(command, input=text, capture_output=True, text=True,
                          env=os.environ | {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=65535"})
    if done.returncode != 0:
        raise Refused(f"{command[0]} failed:\n{done.stderr[:2000]}")
    return done.stdout


def join(files: list[Path], sizes: dict[str, int]) -> str:
    text = ""
    for path in files:
        lines = path.read_text().splitlines(keepends=True)
        if path.name == "clauses.m":
            defined = set(re.findall(r"^(?:function|procedure| ) (\w+)", text, re.M))
            lines = [line for line in lines if not defined & set(re.findall(r"^\w+ (\w+)", line))]
        text += "".join(lines) + "\n"
    for name, size in sizes.items():
        text, count = re.subn(rf"^  {name}: \d+;", f"  {name}: {size};", text, flags=re.M)
        if count != 1:
            raise Refused(f"the model has no size {name}")
    return text


def switches_of(text: str) -> dict[str, bool]:
    return {name: value == "true" for name, value in SWITCH.findall(text)}


def path_switch(number: int) -> str:
    return f"PATH_{chr(ord('A') + number)}"


def guide(text: str, paths: list[list[str]]) -> str:
    """Adds a switch for each path, which holds a search to it. A path names the rule of every
    step, but no parameter."""
    if unknown := {name for path in paths for name in path if f'rule "{name}"' not in text}:
        raise Refused(f"the model has no rule {', '.join(sorted(unknown))}")

    def hold(rule: re.Match[str]) -> str:
        steps = [f"{path_switch(number)} & path_step = {step}"
                 for number, path in enumerate(paths)
                 for step, name in enumerate(path) if name == rule[1]]
        return (f'rule "{rule[1]}" ({" | ".join(["!GUIDED", *steps])}) & ({rule[2]}) ==>{rule[3]}'
                "begin if GUIDED then path_step := path_step + 1; end;")

    text = re.sub(r'\brule "(\w+)"(.*?)==>(.*?)begin', hold, text, flags=re.S)
    text = re.sub(r"^ *startstate.*?begin", r"\g<0> path_step := 0;", text, flags=re.M | re.S)
    names = "".join(f"  {path_switch(number)}: false;\n" for number in range(len(paths)))
    return f"const\n  GUIDED: false;\n{names}var path_step: 0..{max(map(len, paths))};\n{text}"


def speed_up(source: str) -> str:
    """Whatever another version of Rumur spells differently stays as it is."""
    for name, body in ACCESSORS.items():
        source = re.sub(rf"^(static [^;{{\n]*\b{name}\([^;{{]*\{{).*?^\}}", rf"\1{body}\n}}",
                        source, count=1, flags=re.M | re.S)
    source = re.sub(rf"^static (?=[^;{{\n]*\b(?:{INLINED})\()",
                    "static inline __attribute__((always_inline)) ", source, flags=re.M)
    return source.replace("  size_t offset;\n  size_t width;\n};",
                          "  uint32_t offset;\n  uint32_t width;\n};")


def verifier(text: str, options: list[str], directory: Path) -> Path:
    """Builds the verifier, unless `directory` has it already."""
    is_stock = os.environ.get("MODEL_STOCK") == "1"
    key = repr([text, options, is_stock, PRELUDE, ACCESSORS, INLINED])
    program = directory / hashlib.sha256(key.encode()).hexdigest()[:16]
    if program.exists():
        return program
    names = list(switches_of(text))
    text = re.sub(r"\b[A-Z_]+\b", lambda word: word[0] if word[0] not in names else
                  f"({FIRST_SWITCH + names.index(word[0])} = 1)", SWITCH.sub("\n", text))
    model, source, new = (program.with_suffix(suffix) for suffix in [".m", ".c", ".new"])
    directory.mkdir(parents=True, exist_ok=True)
    model.write_text(text)
    run("rumur", "--threads", "1", "--deadlock-detection", "off", "--value-type", "int16_t",
        "--colour", "off", *options, "--output", source, model)
    source.write_text(PRELUDE + re.sub(
        r"VALUE_C\((70\d\d)\)", lambda number: f"(switches[{int(number[1]) - FIRST_SWITCH}] - '0')",
        source.read_text() if is_stock else speed_up(source.read_text())))
    run(os.environ.get("CC", "cc"), "-O2", "-w", "-o", new, source, "-lpthread")
    source.unlink()
    return new.rename(program)


def search(program: Path, text: str, changes: dict[str, bool], most_states: int) -> str:
    """Runs a verifier with some switches changed, and returns what it prints until it ends or has
    explored that many states."""
    switches = switches_of(text)
    if unknown := changes.keys() - switches.keys():
        raise Refused(f"the model has no switch {', '.join(sorted(unknown))}")
    digits = "".join(str(int(value)) for value in (switches | changes).values())
    lines = []
    with subprocess.Popen([program], env={SWITCHES_VARIABLE: digits}, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout or []:
            lines.append(line)
            if (progress := re.search(r"(\d+) states explored", line)) and \
                    int(progress[1]) >= most_states:
                process.kill()
                return "".join(lines) + STOPPED
    return "".join(lines)

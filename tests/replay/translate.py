#!/usr/bin/python3
"""Prints the Raft* model as C, at a size that a whole run of the simulator fits in. Each switch
becomes a variable, and so does the number of replicas, which may be lowered."""
import re
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.dont_write_bytecode = True
sys.path.insert(0, str(HERE.parents[1] / "models"))
import murphi  # noqa: E402

FILES = ["paxos-state", "clauses", "paxos-actions", "raft-star-state", "mapping",
         "raft-star-actions", "raft-star"]
SIZES = {"REPLICAS": 9, "TERMS": 400, "SLOTS": 2000, "VALUES": 1 << 30, "WIDE": 1, "CHUNK": 2000}

files = [murphi.HERE / f"{name}.m" for name in FILES]
text = murphi.join([files[0], HERE / "values.m", *files[1:]], SIZES)
# murphi2c's loops over a scalarset run one too far.
source = murphi.run("murphi2c", "--source", text=text.replace("scalarset(REPLICAS)",
                                                              "0..REPLICAS - 1"))
switches = murphi.switches_of(text)
for kind, name in [("int", "REPLICAS"), *(("bool", name) for name in switches)]:
    source, count = re.subn(rf"^const .* {name} =", f"{kind} {name} =", source, flags=re.M)
    assert count == 1, name
print(source)
print("static const struct { const char *name; bool *value; } model_switches[] = {")
print(*(f'  {{"{name}", &{name}}},' for name in switches), "};", sep="\n")

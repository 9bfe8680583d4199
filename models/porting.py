"""Refuses an optimization that writes a variable of MultiPaxos, or names one of Raft*.

It is parsed after paxos-state.m alone. So it sees no action and nothing of Raft*, and only its own
statements can write.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring

from murphi import HERE, Refused, run

BASE = HERE / "paxos-state.m"


def parse(text: str) -> list[Element]:
    return list(fromstring(run("murphi2xml", text=text))[0])


def root_of(expression: Element) -> str:
    """The variable that `a[i].b` is a part of."""
    while expression.tag in ["lhs", "value", "argument", "element", "field"]:
        expression = expression[0]
    return expression.get("id", "")


def written(node: Element, base: set[str], writers: dict[str, list[bool]]) -> Iterator[str]:
    """Yields the names in `base` that are written under a node, itself or through an alias."""
    for alias in node.findall("aliases/aliasdecl"):
        if root_of(alias[0]) in base:
            base = base | {alias.attrib["name"]}
    targets = [node[0]] if node.tag in ["assignment", "clear", "undefine"] else []
    if node.tag == "functioncall":
        targets = [argument for argument, is_written
                   in zip(node.findall("argument"), writers.get(node.attrib["name"], []))
                   if is_written]
    yield from (root_of(target) for target in targets if root_of(target) in base)
    for child in node:
        yield from written(child, base, writers)


def check_optimization(text: str) -> None:
    declarations = parse(BASE.read_text())
    base = {node.attrib["name"] for node in declarations if node.tag == "vardecl"}
    writers: dict[str, list[bool]] = {}  # for each routine, which parameters it writes
    for node in parse(BASE.read_text() + text)[len(declarations):]:
        if node.tag == "function":
            writers[node.attrib["name"]] = [
                any(written(node, {parameter.attrib["name"]}, writers))
                for parameter in node.findall("parameters/vardecl")]
        for name in written(node, base, writers):
            writer = node.get("name", "a rule")
            raise Refused(f"{writer} writes {name}, which belongs to MultiPaxos")

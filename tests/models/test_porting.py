#!/usr/bin/python3
"""An optimization may read the variables of MultiPaxos, but cannot get at them to write."""
import sys
import unittest
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "models"))
from murphi import Refused  # noqa: E402
from porting import check_optimization  # noqa: E402

HELPERS = """
var own: Values;
procedure wipe(var log: Values); begin clear log; end;
procedure wipe_indirectly(var log: Values); begin alias same: log do wipe(same); end; end;
"""


def check(body: str) -> None:
    check_optimization(f"{HELPERS} procedure also_lead(s: Id); begin {body} end;")


class Porting(unittest.TestCase):
    def test_it_may_read_anything_and_write_its_own(self) -> None:
        check("own := accepted[s]; own[top(accepted[s])] := promised[s]; wipe_indirectly(own);")

    def test_every_way_to_write_a_base_variable_is_refused(self) -> None:
        for body in ["promised[s] := 0;", "accepted[s][1] := 0;", "clear committed;",
                     "undefine phase[s];", "if true then for p: Id do clear voted[p]; end; end;",
                     "alias a: accepted do alias b: a[s] do b[1] := 0; end; end;",
                     "alias a: accepted; b: a[s] do b[1] := 0; end;", "wipe(committed);",
                     "wipe_indirectly(accepted[s]);"]:
            with self.subTest(body), self.assertRaisesRegex(Refused, "also_lead writes"):
                check(body)

    def test_a_rule_of_its_own_is_held_to_the_same(self) -> None:
        for text in ['rule "r" true ==> begin clear committed; end;',
                     'ruleset s: Id do alias p: promised[s] do'
                     ' rule "r" true ==> begin p := 0; end; end; end;']:
            with self.subTest(text), self.assertRaisesRegex(Refused, "belongs to MultiPaxos"):
                check_optimization(text)

    def test_it_sees_no_action_and_nothing_of_raft_star(self) -> None:
        for body, name in [("promise(s, 1);", "promise"), ("own[1] := match[s];", "match")]:
            with self.subTest(body), self.assertRaisesRegex(Refused, f"unknown .*{name}"):
                check(body)


if __name__ == "__main__":
    unittest.main()

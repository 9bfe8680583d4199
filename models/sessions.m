-- The commands of one origin, as core/sessions.h admits them. Whatever was once sent may be
-- committed at any time, any number of times: it is sent again, or adopted without those before it.

const
  COMMANDS: 3; -- in each session
  SESSIONS: 2;
  RULE_NO_REPEAT: true;
  RULE_NO_GAP: true;
  RULE_NO_OLD_SESSION: true;

type
  Session: 1..SESSIONS;
  Sequence: 1..COMMANDS;
  Command: record
    sent: boolean;
    sent_as_first: boolean; -- saying that the origin waits for no earlier one
    given_up: boolean;
    applied: boolean;
  end;

var
  commands: array [Session] of array [Sequence] of Command;
  session: Session;
  ended: 0..COMMANDS; -- the origin waits for those after this one
  last_session: 0..SESSIONS;
  last: 0..COMMANDS;

function admits(s: Session; n: Sequence; first: boolean): boolean;
begin
  if s != last_session then return first & (s > last_session | !RULE_NO_OLD_SESSION); end;
  return (n > last | !RULE_NO_REPEAT) & (first | n <= last + 1 | !RULE_NO_GAP);
end;

startstate begin clear commands; clear session; clear ended; clear last_session; clear last; end;

ruleset n: Sequence do
  rule "send" n > ended ==>
  begin
    if n = ended + 1 then
      commands[session][n].sent_as_first := true;
    else
      commands[session][n].sent := true;
    end;
  end;

  ruleset s: Session; first: boolean do
    rule "apply"
      (first ? commands[s][n].sent_as_first : commands[s][n].sent) & admits(s, n, first) ==>
    begin
      assert forall later: Session do forall m: Sequence do
        later > s | later = s & m >= n -> !commands[later][m].applied
      end end "commands apply once, in their origin's order";
      assert forall m: Sequence do
        m < n -> commands[s][m].applied | commands[s][m].given_up
      end "no command is passed over while its origin waits";
      cover "a command applies after a gap" n > 1 & !commands[s][n - 1].applied;
      commands[s][n].applied := true;
      last_session := s;
      last := n;
    end;
  end;
end;

-- With its reply, or at its deadline.
rule "end" ended < COMMANDS ==>
begin
  ended := ended + 1;
  commands[session][ended].given_up := !commands[session][ended].applied;
end;

rule "restart" session < SESSIONS ==> begin session := session + 1; ended := 0; end;

-- The commands of one client, as replica/ledger.c admits them and client/answers.c ends them. Each
-- copy that is sent enters the log at most once, but at any time and in any order, since each may go
-- through another replica. Its answer may come late, or never. The session may expire at any time.

const
  COMMANDS: 2;
  COPIES: 4; -- of all commands together
  SESSIONS: 2;
  RULE_NO_REPEAT: true;
  RULE_NO_OVERTAKING: true;
  RULE_MOVE_ONLY_A_SOLE_COPY: true;
  RULE_NEVER_REOPEN: true;

type
  Session: 0..SESSIONS; -- 0 for none
  Sequence: 1..COMMANDS;
  Place: 1..COPIES;
  Stage: enum { Over, Sent, Applied, Expired }; -- the last two are answers on their way
  Copy: record
    stage: Stage;
    session: Session;
    sequence: 0..COMMANDS;
    previous: 0..COMMANDS; -- the last command before it that the client waited for
  end;
  Outcome: enum { Waiting, Done, Unknown, Refused };
  Command: record
    outcome: Outcome;
    copies: 0..COPIES; -- in the present session
    applied: boolean;
  end;

var
  commands: array [Sequence] of Command;
  copies: array [Place] of Copy;
  sent: 0..COPIES;
  session: Session; -- the client's
  opened: Session;
  live: Session; -- the ledger's
  last: 0..COMMANDS;

function previous(n: Sequence): 0..COMMANDS;
var found: 0..COMMANDS;
begin
  found := 0;
  for m: Sequence do
    if m < n & commands[m].outcome = Waiting then found := m; end;
  end;
  return found;
end;

startstate
begin
  clear commands; clear copies; clear sent; clear session; clear opened; clear live; clear last;
end;

rule "open" session = 0 & opened < SESSIONS ==>
begin
  opened := opened + 1;
  session := opened;
  live := opened;
  last := 0;
end;

rule "evict" live != 0 ==> begin live := 0; last := 0; end;

rule "a copy of the request opens the same session again"
  !RULE_NEVER_REOPEN & live = 0 & opened != 0 ==> begin live := opened; end;

ruleset n: Sequence do
  -- First copies go out in order.
  rule "send"
    commands[n].outcome = Waiting & session != 0 & sent < COPIES &
    (previous(n) = 0 | commands[previous(n)].copies != 0) ==>
  begin
    sent := sent + 1;
    copies[sent].stage := Sent;
    copies[sent].session := session;
    copies[sent].sequence := n;
    copies[sent].previous := previous(n);
    commands[n].copies := commands[n].copies + 1;
  end;

  rule "deadline" commands[n].outcome = Waiting ==>
  begin
    commands[n].outcome := commands[n].copies = 0 ? Refused : Unknown;
  end;
end;

ruleset p: Place do
  alias copy: copies[p] do
    rule "apply" copy.stage = Sent ==>
    begin
      if copy.session != live then
        copy.stage := Expired;
      elsif copy.sequence <= last & RULE_NO_REPEAT then
        copy.stage := Applied;
      elsif copy.previous > last & RULE_NO_OVERTAKING then
        clear copy;
      else
        assert forall m: Sequence do m >= copy.sequence -> !commands[m].applied end
          "commands apply once, in their client's order";
        cover "a command applies in a second session" live > 1;
        commands[copy.sequence].applied := true;
        last := copy.sequence;
        copy.stage := Applied;
      end;
    end;

    rule "answer" copy.stage = Applied | copy.stage = Expired ==>
    var moves: boolean;
    begin
      if copy.session = session & commands[copy.sequence].outcome = Waiting then
        if copy.stage = Applied then
          commands[copy.sequence].outcome := Done;
        else
          moves := commands[copy.sequence].copies = 1 | !RULE_MOVE_ONLY_A_SOLE_COPY;
          session := 0;
          for m: Sequence do
            if moves & m >= copy.sequence then
              commands[m].copies := 0;
            elsif commands[m].outcome = Waiting & commands[m].copies != 0 then
              commands[m].outcome := Unknown;
            end;
          end;
        end;
      end;
      clear copy;
    end;
  end;
end;

invariant "a command that is done has been applied"
  forall n: Sequence do commands[n].outcome = Done -> commands[n].applied end;

invariant "a command that is refused, or may move to a new session, has not been applied"
  forall n: Sequence do commands[n].copies = 0 -> !commands[n].applied end;

-- The clauses that an optimization may add to MultiPaxos's actions. It defines those that it needs,
-- and gets these for the rest. Each stands on one line.

-- What leader s may propose in slot i: a value for each choice, or 0. By default the ballot's own.
const CHOICES: 1;
function also_value(s: Id; b: Ballot; i: Slot; choice: 1..CHOICES): Value; begin return b; end;

-- A further condition.
function also_may_commit(s: Id; i: Slot): boolean; begin return true; end;

-- Further effects, on the optimization's own variables, after the action's.
procedure also_start(); begin end;
procedure also_lead(s: Id); begin end;
procedure also_propose(s: Id; i: Slot); begin end;
procedure also_vote(s: Id; b: Ballot; i: Slot); begin end;
procedure also_commit(s: Id; i: Slot); begin end;
procedure also_restart(s: Id); begin end;
procedure also_tidy(); begin end;

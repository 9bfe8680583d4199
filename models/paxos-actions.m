-- The actions of MultiPaxos, each a condition and an effect. multipaxos.m takes them in every
-- order, and mapping.m holds each step of Raft* to them.

const
  RULE_KEEP_PROMISE: true;
  RULE_ADOPT: true;
  RULE_FORGET_ONLY_THE_LOST: true;

var
  -- The votes that damage would take one acceptor back to.
  fragile: Ids;
  kept: Values;
  kept_in: Ranks;
  -- An acceptor's promise when its doubt began, and the last slot proposed in that ballot.
  lost_in: array [Id] of Term;
  lost_to: array [Id] of Index;

procedure enter(s: Id; next: Phase);
begin
  phase[s] := next;
  clear backers[s]; clear sure_backers[s]; clear best[s]; clear best_in[s];
end;

procedure paxos_start();
begin
  clear promised; clear accepted; clear accepted_in;
  for s: Id do enter(s, Accepting); end;
  clear started; clear adopted; clear proposed; clear voted; clear committed;
  clear in_doubt; clear fragile; clear kept; clear kept_in; clear lost_in; clear lost_to;
  also_start();
end;

-- Phase 1b, as far as the acceptor goes.
procedure promise(s: Id; b: Term);
begin
  if b > promised[s] then
    promised[s] := b;
    if phase[s] != Accepting then enter(s, Accepting); end;
  end;
end;

-- Phase 1b, as it reaches proposer p. It arrives at once or never: nothing reads it before p leads.
function may_report(s: Id; p: Id): boolean;
begin
  return phase[p] = Preparing & promised[s] = promised[p] & !backers[p][s];
end;

procedure report(s: Id; p: Id);
begin
  backers[p][s] := true;
  if !in_doubt[s] then sure_backers[p] := sure_backers[p] + 1; end;
  for i: Slot do
    if accepted_in[s][i] > best_in[p][i] then
      best_in[p][i] := accepted_in[s][i];
      best[p][i] := accepted[s][i];
    end;
  end;
end;

-- Phase 1 succeeds, once in each ballot, and phase 2a follows for all that was reported.
function may_lead(p: Id): boolean;
begin
  return phase[p] = Preparing & !started[promised[p]] &
         (is_majority(sure_backers[p]) | size(backers[p]) = REPLICAS);
end;

procedure lead(p: Id);
begin
  started[promised[p]] := true;
  if RULE_ADOPT then
    proposed[promised[p]] := best[p];
    adopted[promised[p]] := top(best[p]);
  end;
  enter(p, Leading);
  also_lead(p);
end;

-- Phase 2a.
function may_propose(p: Id; i: Slot): boolean;
begin
  return phase[p] = Leading & proposed[promised[p]][i] = 0;
end;

procedure propose(p: Id; i: Slot; v: Value);
begin
  proposed[promised[p]][i] := v;
  also_propose(p, i);
end;

-- Phase 2b.
function may_vote(s: Id; b: Ballot; i: Slot): boolean;
begin
  return proposed[b][i] != 0 & accepted_in[s][i] < b & (b >= promised[s] | !RULE_KEEP_PROMISE);
end;

procedure vote(s: Id; b: Ballot; i: Slot);
begin
  promise(s, b);
  accepted[s][i] := proposed[b][i];
  accepted_in[s][i] := b;
  voted[s][b][i] := true;
  also_vote(s, b, i);
end;

-- A leader counts the votes of its ballot, and says so.
function may_commit(p: Id; i: Slot): boolean;
var count: Count;
begin
  if phase[p] != Leading then return false; end;
  count := 0;
  for s: Id do
    if voted[s][promised[p]][i] then count := count + 1; end;
  end;
  return is_majority(count);
end;

procedure commit(p: Id; i: Slot);
begin
  assert committed[i] = 0 | committed[i] = proposed[promised[p]][i] "a slot commits one value";
  committed[i] := proposed[promised[p]][i];
  also_commit(p, i);
end;

function may_learn(s: Id; i: Slot): boolean;
begin
  return committed[i] != 0 & accepted_in[s][i] != LEARNED;
end;

procedure learn(s: Id; i: Slot);
begin
  accepted[s][i] := committed[i];
  accepted_in[s][i] := LEARNED;
end;

procedure restart(s: Id);
begin
  enter(s, Accepting);
  also_restart(s);
end;

---- Actions that the paper's MultiPaxos lacks ----

-- An acceptor may forget a vote that no commit rests on: neither that ballot nor a lower one can
-- choose in its slot, or a majority holds the committed value from a higher one.
function may_forget(s: Id; i: Slot): boolean;
var count: Count;
begin
  if accepted_in[s][i] = 0 | accepted_in[s][i] = LEARNED then return false; end;
  if !RULE_FORGET_ONLY_THE_LOST then return true; end;
  if committed[i] != accepted[s][i] then
    return forall b: Ballot do b > accepted_in[s][i] | !can_choose(b, i) end;
  end;
  count := 0;
  for p: Id do
    if accepted[p][i] = committed[i] & accepted_in[p][i] > accepted_in[s][i] then
      count := count + 1;
    end;
  end;
  return is_majority(count);
end;

procedure forget(s: Id; i: Slot);
begin
  accepted[s][i] := 0;
  accepted_in[s][i] := 0;
end;

-- All that an acceptor stores from now on may be lost, but for its promise.
procedure weaken(s: Id);
begin
  fragile[s] := true;
  kept := accepted[s];
  kept_in := accepted_in[s];
end;

procedure lose(s: Id);
begin
  accepted[s] := kept;
  accepted_in[s] := kept_in;
end;

procedure suspect(s: Id);
begin
  in_doubt[s] := true;
  lost_in[s] := promised[s];
  if promised[s] != 0 then lost_to[s] := top(proposed[promised[s]]); end;
end;

-- Doubt ends with votes in ballot b for all that b adopted, and all that it had proposed by then.
function may_settle(s: Id; b: Ballot): boolean;
begin
  return in_doubt[s] & started[b] & b >= promised[s] &
         forall i: Slot do
           (i <= adopted[b] | b = lost_in[s] & i <= lost_to[s]) & proposed[b][i] != 0 ->
             accepted_in[s][i] >= b
         end;
end;

procedure settle(s: Id);
begin
  if fragile[s] then clear fragile; clear kept; clear kept_in; end;
  clear in_doubt[s]; clear lost_in[s]; clear lost_to[s];
end;

---- Not an action ----

-- Drops the messages that can no longer matter, so that states which differ only in those are one.
procedure paxos_tidy();
begin
  for b: Ballot do
    if started[b] & RULE_KEEP_PROMISE then
      for i: Slot do
        if proposed[b][i] != 0 & (proposed[b][i] = committed[i] | !can_choose(b, i)) then
          for s: Id do voted[s][b][i] := false; end;
        end;
      end;
      if forall s: Id do promised[s] > b end then
        clear proposed[b];
        adopted[b] := 0;
      end;
    end;
  end;
  also_tidy();
end;

-- The variables of MultiPaxos, and what can be asked of them. An optimization reads these.

const
  REPLICAS: 3;
  TERMS: 2;
  SLOTS: 2;
  WIDE: 0; -- 1: also the steps that others can stand in for, such as standing in vain
  CRASHES: false; -- any replica may restart, any number of times
  TEARS: false; -- ... and be in doubt then, although it has lost nothing that it had synced
  DAMAGE: false; -- one replica at a time may lose records that it had synced
  VALUES: 30;
  LEARNED: TERMS + 1; -- in place of a ballot: the value is known to be committed

type
  Id: scalarset(REPLICAS);
  Count: 0..REPLICAS;
  Term: 0..TERMS; -- a ballot; 0 for none
  Ballot: 1..TERMS;
  Rank: 0..LEARNED;
  Index: 0..SLOTS;
  Slot: 1..SLOTS; -- an instance
  Value: 0..VALUES; -- 0 for none
  Values: array [Slot] of Value;
  Ranks: array [Slot] of Rank;
  Slots: array [Slot] of boolean;
  Ids: array [Id] of boolean;
  Phase: enum { Accepting, Preparing, Leading };

var
  -- Acceptors.
  promised: array [Id] of Term;
  accepted: array [Id] of Values;
  accepted_in: array [Id] of Ranks;
  in_doubt: Ids; -- it may have lost votes

  -- Proposers, each in the ballot that it has promised.
  phase: array [Id] of Phase;
  backers: array [Id] of Ids; -- whose promise it has
  sure_backers: array [Id] of Count; -- how many of those were not in doubt
  best: array [Id] of Values; -- the value with the highest ballot in those promises
  best_in: array [Id] of Ranks;

  -- Messages. One that was sent may arrive at any time, again and again, or never.
  started: array [Ballot] of boolean;
  adopted: array [Ballot] of Index; -- the last slot that phase 1 found a value in
  proposed: array [Ballot] of Values;
  voted: array [Id] of array [Ballot] of Slots;
  committed: Values;

function is_majority(count: Count): boolean;
begin
  return count > REPLICAS / 2;
end;

function size(var ids: Ids): Count;
var count: Count;
begin
  count := 0;
  for s: Id do
    if ids[s] then count := count + 1; end;
  end;
  return count;
end;

-- How far a replica has learned without a gap, and so may have applied.
function applied(s: Id): Index;
begin
  for i: Slot do
    if accepted_in[s][i] != LEARNED then return i - 1; end;
  end;
  return SLOTS;
end;

-- The last slot before the first that has no value.
function prefix(var values: Values): Index;
begin
  for i: Slot do
    if values[i] = 0 then return i - 1; end;
  end;
  return SLOTS;
end;

-- The last slot that has a value.
function top(var values: Values): Index;
var found: Index;
begin
  found := 0;
  for i: Slot do
    if values[i] != 0 then found := i; end;
  end;
  return found;
end;

-- Whether this is a leader that has learned all that earlier ballots committed.
function is_established(s: Id): boolean;
begin
  return phase[s] = Leading & applied(s) > adopted[promised[s]];
end;

-- Whether a majority has voted in a ballot, or still can.
function can_choose(b: Ballot; i: Slot): boolean;
var count: Count;
begin
  count := 0;
  for s: Id do
    if promised[s] <= b | voted[s][b][i] then count := count + 1; end;
  end;
  return is_majority(count);
end;

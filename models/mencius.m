-- One lane of Mencius, as mencius/tenure.c leads it, against the variables of MultiPaxos.
--
-- A skip is a message that others act on at sight: no value up to its round counts, but those in
-- the sender's log. This shows that it stays true. merge.m shows what follows for the lanes' order.
-- Any leader may be the owner or a stand-in, and may change from one to the other.

const
  ROUNDS: 2; -- at most 4
  RULE_RESERVE: true;
  RULE_TAIL_MARK: true;
  RULE_AWAIT_MARK: true;
  RULE_VOID_CLOSED_ROUNDS: true;
  RULE_CLOSE_BY_COMMIT: true;

  NOOP: 1; -- the values that follow are commands by round, and then marks
  MARKS: NOOP + ROUNDS + 1;
  NOWHERE: SLOTS + 1;
  CHOICES: 3 + ROUNDS;

type
  Round: 0..ROUNDS;

var
  first_mark: array [Id] of Index; -- 0 unless it leads as the owner
  sealed: array [Id] of Index; -- its last mark that it has committed itself
  spent: array [Id] of Round; -- used or skipped
  told: array [1..ROUNDS] of 0..NOWHERE; -- the only slot that skips leave to a round; 0 for any

function mark(closes: Round; reserves: Round): Value;
begin
  return MARKS + closes * (ROUNDS + 1) + reserves;
end;

function is_command(v: Value): boolean;
begin
  return v > NOOP & v < MARKS;
end;

-- The round that a command uses, or that a mark closes.
function round_of(v: Value): Round;
begin
  if v <= NOOP then return 0; end;
  return v < MARKS ? v - NOOP : (v - MARKS) / (ROUNDS + 1);
end;

-- The highest round that is used or closed in the slots before i.
function floor_at(var log: Values; i: Slot): Round;
var found: Round;
begin
  found := 0;
  for j: Slot do
    if j < i & round_of(log[j]) > found then found := round_of(log[j]); end;
  end;
  return found;
end;

function reserved(var log: Values; last: Index): Round;
var found: Round;
begin
  found := 0;
  for i: Slot do
    if i <= last & log[i] >= MARKS & (log[i] - MARKS) % (ROUNDS + 1) > found then
      found := (log[i] - MARKS) % (ROUNDS + 1);
    end;
  end;
  return found;
end;

function counts(var log: Values; i: Slot): boolean;
begin
  return is_command(log[i]) & (round_of(log[i]) > floor_at(log, i) | !RULE_VOID_CLOSED_ROUNDS);
end;

-- The highest round that a leader may use or skip; 0 while its lane is not open.
function limit(s: Id): Round;
var known: Index;
begin
  if first_mark[s] = 0 then return 0; end;
  known := RULE_AWAIT_MARK ? applied(s) : SLOTS;
  if RULE_AWAIT_MARK & sealed[s] < known then known := sealed[s]; end;
  if known < first_mark[s] then return 0; end;
  return RULE_RESERVE ? reserved(proposed[promised[s]], known) : ROUNDS;
end;

procedure tell(s: Id; through: Round);
var slot: 1..NOWHERE;
begin
  alias log: proposed[promised[s]] do
    for r: 1..ROUNDS do
      if r <= through then
        slot := NOWHERE;
        for i: Slot do
          if log[i] = NOOP + r & counts(log, i) then slot := i; end;
        end;
        told[r] := told[r] = 0 | told[r] = slot ? slot : NOWHERE;
      end;
    end;
  end;
end;

procedure close_lane(s: Id);
begin
  first_mark[s] := 0;
  sealed[s] := 0;
  spent[s] := 0;
end;

procedure also_start();
begin
  clear first_mark; clear sealed; clear spent; clear told;
end;

-- The choices are an owner's mark, a command, a no-op, and a stand-in's mark for each round.
function also_value(s: Id; b: Ballot; i: Slot; choice: 1..CHOICES): Value;
var tail: Round;
begin
  if i != prefix(proposed[b]) + 1 then return 0; end;
  if i < adopted[b] then return choice = 3 ? NOOP : 0; end;
  switch choice
  case 1:
    tail := reserved(proposed[b], SLOTS);
    if tail = ROUNDS then return 0; end;
    if first_mark[s] != 0 then return limit(s) != 0 ? mark(0, tail + 1) : 0; end;
    return mark(RULE_TAIL_MARK ? tail : floor_at(proposed[b], i), tail + 1);
  case 2:
    return spent[s] < limit(s) ? NOOP + spent[s] + 1 : 0;
  case 3:
    return WIDE = 1 ? NOOP : 0;
  else
    return WIDE = 1 | b > 1 & i = adopted[b] + 1 ? mark(choice - 3, choice - 3) : 0;
  end;
end;

procedure also_propose(s: Id; i: Slot);
begin
  alias v: proposed[promised[s]][i] do
    if is_command(v) then
      spent[s] := round_of(v);
    elsif v >= MARKS & v = mark(round_of(v), round_of(v)) then
      close_lane(s);
      if !RULE_CLOSE_BY_COMMIT then tell(s, round_of(v)); end;
    elsif v >= MARKS & first_mark[s] = 0 then
      first_mark[s] := i;
      spent[s] := round_of(v);
    end;
  end;
end;

-- To learn the mark is not enough: another owner may have committed an equal one.
procedure also_commit(s: Id; i: Slot);
begin
  if first_mark[s] != 0 & i >= first_mark[s] & i > sealed[s] & committed[i] >= MARKS then
    sealed[s] := i;
  end;
end;

-- An owner sends a skip after every step.
procedure also_tidy();
begin
  for s: Id do
    if phase[s] != Leading then
      close_lane(s);
    elsif limit(s) != 0 then
      tell(s, spent[s]);
    end;
  end;
end;

ruleset s: Id do
  rule "skip" phase[s] = Leading & spent[s] < limit(s) ==>
  begin
    cover "a second owner skips" adopted[promised[s]] != 0;
    spent[s] := spent[s] + 1;
    tell(s, spent[s]);
  end;
end;

invariant "no skipped round holds a command"
  forall i: Slot do
    is_command(committed[i]) & i <= prefix(committed) & counts(committed, i) ->
      told[round_of(committed[i])] = 0 | told[round_of(committed[i])] = i
  end;

cover "a command counts" exists i: Slot do i <= prefix(committed) & counts(committed, i) end;

-- The merge of Mencius's lanes at one replica, with early execution, as mencius/merge.c does it.
--
-- Each lane's commands are drawn first. Its skips are true, which mencius.m shows. Its log may end
-- in an uncommitted command that was adopted without those before it.

const
  LANES: 2;
  ROUNDS: 2;
  RULE_SEEN_BY_SKIP: true;
  RULE_NO_SHARED_KEY: true;
  RULE_ONE_KEY_QUERIES: true;

type
  Lane: 0..LANES - 1;
  Round: 0..ROUNDS;
  Used: 1..ROUNDS;
  Key: 0..2; -- 0 for a round that is skipped

var
  keys: array [Lane] of array [Used] of Key;
  drawn: 0..LANES * ROUNDS;

  -- The round of the last command that is applied, committed, and in the log without a gap.
  applied: array [Lane] of Round;
  committed: array [Lane] of Round;
  held: array [Lane] of Round;
  stray: array [Lane] of Round; -- of the command after a gap, or 0
  skip: array [Lane] of Round; -- the latest, whose index is that of the last command up to it

function is_drawn(): boolean;
begin
  return drawn = LANES * ROUNDS;
end;

-- The round of the first command after a round, or one past the last.
function after(l: Lane; round: Round): 1..ROUNDS + 1;
begin
  for r: Used do
    if r > round & keys[l][r] != 0 then return r; end;
  end;
  return ROUNDS + 1;
end;

function is_seen(l: Lane; round: Round): boolean;
begin
  return skip[l] >= round & after(l, held[l]) > skip[l] | !RULE_SEEN_BY_SKIP & stray[l] > round;
end;

function is_passed(l: Lane; round: Round): boolean;
begin
  if applied[l] >= round | skip[l] >= round & after(l, applied[l]) > skip[l] then return true; end;
  return (committed[l] > applied[l] | held[l] > applied[l] & is_seen(l, round)) &
         after(l, applied[l]) > round;
end;

function has_pending(l: Lane; key: Key): boolean;
begin
  return exists r: Used do r > applied[l] & (r <= held[l] | r = stray[l]) & keys[l][r] = key end;
end;

function may_run(l: Lane; round: Used): boolean;
var before: Round;
begin
  for other: Lane do
    before := other < l ? round : round - 1;
    if other != l & !is_passed(other, before) &
       (!is_seen(other, before) | RULE_NO_SHARED_KEY & has_pending(other, keys[l][round])) then
      return false;
    end;
  end;
  return true;
end;

-- Whether a command has run before one in an earlier slot. If `same`, before one of its own key.
function has_overtaken(same: boolean): boolean;
begin
  return exists l: Lane do exists r: Used do exists other: Lane do exists earlier: Used do
    r <= applied[l] & earlier > applied[other] & earlier * LANES + other < r * LANES + l &
    keys[l][r] != 0 & keys[other][earlier] != 0 & (!same | keys[l][r] = keys[other][earlier])
  end end end end;
end;

startstate
begin
  clear keys; clear drawn; clear applied; clear committed; clear held; clear stray; clear skip;
end;

ruleset key: Key do
  rule "draw" !is_drawn() & (drawn != 0 | key != 2) ==>
  begin
    keys[drawn % LANES][drawn / LANES + 1] := key;
    drawn := drawn + 1;
  end;
end;

ruleset l: Lane do
  rule "append" is_drawn() & after(l, held[l]) <= ROUNDS ==>
  begin
    held[l] := after(l, held[l]);
    stray[l] := 0;
  end;

  rule "commit" committed[l] < held[l] ==> begin committed[l] := after(l, committed[l]); end;

  ruleset r: Used do
    rule "adopt" is_drawn() & stray[l] = 0 & keys[l][r] != 0 & r > after(l, held[l]) ==>
    begin stray[l] := r; end;

    rule "skip" is_drawn() & r > skip[l] ==> begin skip[l] := r; end;
  end;

  rule "run" applied[l] < committed[l] & may_run(l, after(l, applied[l])) ==>
  begin
    applied[l] := after(l, applied[l]);
    cover "a command runs early" has_overtaken(false);
  end;
end;

invariant "the commands of a key run in slot order" !has_overtaken(true);

-- A query of one key does, by the invariant above. The others go through the log, as commands.
invariant "a query sees a prefix of the one order" RULE_ONE_KEY_QUERIES | !has_overtaken(false);

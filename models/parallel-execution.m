-- How ParallelRaft-CE runs commands out of order, and serves reads.
--
-- No replica's execution bears on another's, so one state machine is watched. It may take each
-- step at any replica, as a snapshot may carry it there. If it runs the commands of a key in the
-- order of the one log, then so do all.

const
  RULE_SKIP_TO_FLOOR: true;
  RULE_RUN_ONLY_OVERTAKERS: true;
  RULE_RUN_WHEN_COMMITTED: true;
  RULE_RUN_IN_CURRENT_TERM: true;
  RULE_SNAPSHOT_HAS_FLOOR: true;
  RULE_READ_INDEX_AHEAD: true;
  RULE_READ_AT_APPLIED: true;
  RULE_QUERY_ONE_KEY: true;

var
  in_order: Index; -- the code's `applied`: all has run this far
  floor: Index; -- each overtaker has run this far
  ran: array [Slot] of Term; -- past `in_order`, which command has run, by the term of its birth
  last_keyed: Index; -- the last command with the key that has run

procedure start_machine();
begin
  clear in_order; clear floor; clear ran; clear last_keyed;
end;

procedure run(i: Slot; var entry: Entry);
begin
  assert ran[i] = 0 "a command runs once";
  if entry.keyed then
    assert i > last_keyed "conflicting commands run in the order of the log";
    last_keyed := i;
  end;
  ran[i] := entry.born;
end;

rule "apply" EXECUTES & in_order < decided.last ==>
begin
  in_order := in_order + 1;
  alias i: in_order; entry: decided.at[in_order] do
    if entry.kind = Flagged | entry.kind = Overtaker & (i > floor | !RULE_SKIP_TO_FLOOR) then
      cover "a command runs after a later one" exists j: Slot do j > i & ran[j] != 0 end;
      run(i, entry);
    end;
    assert ran[i] = (is_command(entry) ? entry.born : 0) "what is committed runs, and nothing else";
    ran[i] := 0;
  end;
  floor := max(floor, in_order);
end;

ruleset s: Id do
  rule "run_ahead"
    EXECUTES & floor < memory[s].reach &
    (floor < commit_ahead[memory[s].term] | !RULE_RUN_WHEN_COMMITTED) &
    (ballot(memory[s]) = memory[s].term | !RULE_RUN_IN_CURRENT_TERM) &
    memory[s].at[floor + 1].after <= in_order ==>
  begin
    floor := floor + 1;
    alias entry: memory[s].at[floor] do
      if entry.kind = Overtaker | entry.kind = Flagged & !RULE_RUN_ONLY_OVERTAKERS then
        cover "an overtaker runs from a window" floor > memory[s].last;
        run(floor, entry);
      end;
    end;
  end;
end;

rule "restore" !RULE_SNAPSHOT_HAS_FLOOR ==> begin floor := in_order; end;

function has_run(i: Slot): boolean;
begin
  return i <= in_order | ran[i] != 0;
end;

-- As in read-index.m: the leader has committed its opening, and a majority would confirm its term.
function gives_read_index(s: Id): boolean;
var count: Count;
begin
  count := 0;
  for peer: Id do
    if disk[peer].term <= memory[s].term then count := count + 1; end;
  end;
  return leads[s] & sent[memory[s].term].commit >= opening[memory[s].term] & is_majority(count);
end;

function read_index(t: Ballot): Index;
begin
  return RULE_READ_INDEX_AHEAD ? commit_ahead[t] : sent[t].commit;
end;

invariant "a read sees all that is committed"
  EXECUTES -> forall s: Id do
    gives_read_index(s) & (RULE_READ_AT_APPLIED ? in_order : floor) >= read_index(memory[s].term) ->
      forall i: Slot do is_command(decided.at[i]) -> has_run(i) end
  end;

-- So a query of one key sees a prefix of that key's commands.
invariant "conflicting commands run in the order of the log"
  EXECUTES -> forall i: Slot do decided.at[i].keyed & !has_run(i) -> i > last_keyed end;

invariant "a query of several keys sees a prefix of the log"
  EXECUTES & !RULE_QUERY_ONE_KEY -> forall i: Slot do forall later: Slot do
    i < later & is_command(decided.at[i]) & !has_run(i) -> ran[later] = 0
  end end;

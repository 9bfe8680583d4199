-- How ParallelRaft accepts, stores, commits and elects, with a fixed set of voters.

const
  LOOK_BEHIND: 1; -- how many flagged entries a leader remembers the keys of
  RULE_AFTER_CONFLICT: true;
  RULE_AFTER_OPENING: true;
  RULE_FLAG_IF_CONFLICT: true;
  RULE_FLAG_IF_FORGOTTEN: true;
  RULE_AFTER_FORGOTTEN: true;
  RULE_WINDOW_OF_BALLOT: true;
  RULE_WINDOW_NEVER_SHRINKS: true;
  RULE_WINDOW_OUTLASTS_GROWTH: true;
  RULE_LEARNING_DROPS_WINDOW: true;
  RULE_STAGE_OVER_WINDOW: true;
  RULE_STAGE_TO_WINDOW_END: true;
  RULE_DROP_IN_SAME_RECORD: true;
  RULE_RECORD_HAS_OPENING: true;
  RULE_SYNC_BEFORE_AHEAD: true;
  RULE_AHEAD_BY_MAJORITY: true;
  RULE_HOLES_COMMIT_NOTHING: true;
  RULE_VOTE_CARRIES_WINDOW: true;
  RULE_LONGEST_WINDOW: true;
  RULE_HOLE_IS_NO_VOTE: true;
  RULE_NO_GHOSTS: true;

---- Commits ----

procedure decide(s: Id; i: Slot);
begin
  assert decided.at[i].kind = Hole | decided.at[i].born = memory[s].at[i].born
    "an index commits one entry";
  decided.at[i] := memory[s].at[i];
  if SE then map_commit(s, i); end;
end;

-- How many voters hold index i of term t, in their logs or also in their windows.
function holders(t: Ballot; i: Slot; counts_windows: boolean): Count;
var count: Count;
begin
  count := 0;
  for s: Id do
    if acked[s][t] >= i | counts_windows & acked_ahead[s][t] >= i then count := count + 1; end;
  end;
  return count;
end;

procedure advance_commit(s: Id; t: Ballot);
var index: Index;
begin
  index := sent[t].commit;
  for i: Slot do
    if i > index & i >= opening[t] & is_majority(holders(t, i, !RULE_HOLES_COMMIT_NOTHING)) then
      index := i;
    end;
  end;
  sent[t].commit := index;
  for i: Slot do
    if i <= index then
      if i > decided.last then
        decide(s, i);
        decided.last := i;
        decided_in[i] := t;
      end;
      commit_ahead[t] := max(commit_ahead[t], i);
    elsif index >= opening[t] &
          (is_majority(holders(t, i, true)) | !RULE_AHEAD_BY_MAJORITY & holders(t, i, true) > 0) then
      commit_ahead[t] := max(commit_ahead[t], i);
      if memory[s].at[i].kind != Flagged & i > decided.last then
        cover "an overtaker is committed past a hole" i > 1 & decided.at[i - 1].kind = Hole;
        decide(s, i);
      end;
    end;
  end;
end;

---- The disk ----

procedure land(s: Id; var written: Log);
var may_erase: boolean;
begin
  may_erase := written.commit > disk[s].commit | written.last < memory[s].last;
  disk[s] := written;
  if SE then map_disk(s, may_erase); end;
end;

-- Drops the messages that can no longer matter.
procedure tidy();
var is_led: boolean;
begin
  for t: Ballot do
    is_led := exists s: Id do leads[s] & memory[s].term = t end;
    for s: Id do
      if !is_led | acked[s][t] <= sent[t].commit then acked[s][t] := 0; end;
      if !is_led | acked_ahead[s][t] <= max(acked[s][t], commit_ahead[t]) then
        acked_ahead[s][t] := 0;
      end;
    end;
    if !is_led then sent[t].commit := 0; end;
    if !is_led & !EXECUTES then commit_ahead[t] := 0; end;
    if forall s: Id do disk[s].term > t & ballot(memory[s]) != t | disk[s].term > t & !LAGS end then
      clear sent[t]; clear opening[t]; clear commit_ahead[t];
    end;
  end;
  if SE then paxos_tidy(); end;
end;

-- Ends each step of a replica: it acks what it has synced, and its leader counts that.
procedure finish(s: Id);
begin
  if !slow[s] then land(s, memory[s]); end;
  alias t: memory[s].term do
    if leads[s] then copy(sent[t], memory[s], memory[s].last); end;
    if disk[s].term = t & (ballot(disk[s]) = t | !RULE_WINDOW_OF_BALLOT & disk[s].last = 0) then
      if disk[s].last >= opening[t] then
        acked[s][t] := max(acked[s][t], disk[s].last);
        acked_ahead[s][t] :=
          max(acked_ahead[s][t], RULE_SYNC_BEFORE_AHEAD ? disk[s].reach : memory[s].reach);
      end;
    end;
    for leader: Id do
      if leads[leader] & memory[leader].term = t then advance_commit(leader, t); end;
    end;
  end;
  tidy();
end;

procedure step_down(s: Id; t: Term);
begin
  if t > memory[s].term then
    memory[s].term := t;
    leads[s] := false;
  end;
end;

---- The leader ----

procedure append(var log: Log; kind: Kind);
begin
  log.last := log.last + 1;
  log.reach := log.last;
  clear log.at[log.last];
  log.at[log.last].kind := kind;
  log.at[log.last].term := log.term;
  log.at[log.last].born := log.term;
end;

-- Asks the look-behind buffer about the last entry. The buffer starts empty in each term.
procedure look_behind(var log: Log);
var remembered: Index;
    i: Index;
    is_forgotten: boolean;
begin
  alias entry: log.at[log.last]; t: log.term do
    if RULE_AFTER_OPENING then entry.after := opening[t]; end;
    remembered := 0;
    i := log.last - 1;
    while i > opening[t] do
      if log.at[i].kind = Flagged then
        is_forgotten := remembered = LOOK_BEHIND;
        if !is_forgotten then remembered := remembered + 1; end;
        if is_forgotten | entry.keyed & log.at[i].keyed then
          if i > sent[t].commit & (is_forgotten ? RULE_FLAG_IF_FORGOTTEN : RULE_FLAG_IF_CONFLICT) then
            entry.kind := Flagged;
          elsif is_forgotten ? RULE_AFTER_FORGOTTEN : RULE_AFTER_CONFLICT then
            entry.after := max(entry.after, i);
          end;
        end;
      end;
      i := i - 1;
    end;
    if entry.kind = Flagged then entry.after := 0; end;
  end;
end;

---- Elections ----

function log_is_as_new(var log: Log; var other: Log): boolean;
begin
  return ballot(log) > ballot(other) | ballot(log) = ballot(other) & log.last >= other.last;
end;

-- `extras` has each entry with its ballot for a term, and holes too.
procedure merge_extras(var extras: Log; var own: Log; var offered: Log);
var b: Term;
begin
  b := ballot(offered);
  if !SE & RULE_NO_GHOSTS & b != ballot(own) then
    cover "a ghost is dropped" offered.reach > own.last;
    if offered.reach > own.last then extras.reach := max(extras.reach, offered.reach); end;
    return;
  end;
  for i: Slot do
    if i > own.last & i <= (RULE_VOTE_CARRIES_WINDOW ? offered.reach : offered.last) then
      if b > extras.at[i].term & (offered.at[i].kind != Hole | !RULE_HOLE_IS_NO_VOTE) then
        extras.at[i] := offered.at[i];
        extras.at[i].term := b;
      end;
      extras.reach := max(extras.reach, i);
    end;
  end;
end;

procedure take_office(c: Id; var voters: Ids);
var extras: Log;
    i: Index;
begin
  alias log: memory[c] do
    clear extras;
    for s: Id do
      if voters[s] then merge_extras(extras, log, memory[s]); end;
    end;
    for s: Id do
      if !RULE_LONGEST_WINDOW & voters[s] & ballot(memory[s]) = ballot(log) &
         memory[s].reach > memory[s].last & memory[s].reach < extras.reach then
        extras.reach := memory[s].reach;
      end;
    end;
    assume log.last < last_slot() & extras.reach < last_slot();
    drop_window(log);
    while log.last < extras.reach do
      append(log, NoOp);
      i := log.last;
      if extras.at[i].kind != Hole then
        cover "an overtaker is adopted behind a no-op" i > 1 & log.at[i - 1].kind = NoOp;
        log.at[i] := extras.at[i];
        log.at[i].term := log.term;
      end;
    end;
    append(log, Opening);
    opening[log.term] := log.last;
  end;
  leads[c] := true;
  if SE then map_victory(c, voters); end;
end;

---- The steps ----

function follows(s: Id; t: Ballot): boolean;
begin
  return t >= memory[s].term & t <= newest & !(leads[s] & t = memory[s].term);
end;

-- Whether a leader's next entry simply extends the log, without the stage.
function extends(var log: Log; t: Ballot): boolean;
begin
  return log.last < sent[t].last & log.last + 1 >= opening[t] &
         term_at(log, log.last) = term_at(sent[t], log.last) &
         (ballot(log) = t | !RULE_STAGE_OVER_WINDOW);
end;

-- The last term and the last slot are left to elections and padding.
function takes_commands(var log: Log): boolean;
begin
  return log.last + 1 < last_slot() & log.term < last_term();
end;

ruleset first: Id; lagging: Id do
  startstate
  var everyone: Ids;
  begin
    clear memory; clear disk; clear slow; clear leads; clear decided; clear decided_in;
    clear sent; clear opening; clear commit_ahead; clear acked; clear acked_ahead;
    paxos_start();
    start_machine();
    newest := 1;
    leads[first] := true;
    slow[lagging] := LAGS;
    for s: Id do
      memory[s].term := 1;
      land(s, memory[s]);
      everyone[s] := true;
    end;
    if SE then map_victory(first, everyone); end;
  end;
end;

ruleset s: Id do
  ruleset is_large: boolean; keyed: boolean do
    rule "propose" leads[s] & takes_commands(memory[s]) & (EXECUTES | !keyed) ==>
    begin
      append(memory[s], is_large ? Flagged : Overtaker);
      memory[s].at[memory[s].last].keyed := keyed;
      if EXECUTES then look_behind(memory[s]); end;
      if SE then map_proposal(s, memory[s].last); end;
      finish(s);
    end;
  end;

  rule "pad"
    leads[s] & exists peer: Id do
      ballot(memory[peer]) < memory[s].term & memory[peer].term <= memory[s].term &
      memory[peer].reach > memory[s].last
    end ==>
  begin
    append(memory[s], NoOp);
    if SE then map_proposal(s, memory[s].last); end;
    finish(s);
  end;

  -- With the votes of a and b, which may be one replica.
  ruleset a: Id; b: Id do
    rule "elect"
      newest < last_term() & a != s & b != s & (a != b | REPLICAS = 3) &
      log_is_as_new(memory[s], memory[a]) & log_is_as_new(memory[s], memory[b]) ==>
    var voters: Ids;
    begin
      newest := newest + 1;
      for voter: Id do
        voters[voter] := voter = s | voter = a | voter = b;
        if voters[voter] then
          step_down(voter, newest);
          -- MultiPaxos reports only what is on disk. CE is searched without that.
          if SE | !slow[voter] then land(voter, memory[voter]); end;
          disk[voter].term := newest;
        end;
      end;
      take_office(s, voters);
      finish(s);
    end;
  end;

  ruleset t: Ballot do
    rule "extend" follows(s, t) & extends(memory[s], t) ==>
    begin
      step_down(s, t);
      copy(memory[s], sent[t], memory[s].last + 1);
      if !RULE_WINDOW_OUTLASTS_GROWTH then drop_window(memory[s]); end;
      finish(s);
    end;

    ruleset i: Slot do
      rule "stage"
        follows(s, t) & i <= sent[t].last & i >= opening[t] &
        (ballot(memory[s]) != t | memory[s].last + 1 < opening[t]) &
        i >= (RULE_STAGE_TO_WINDOW_END ? memory[s].reach : memory[s].last) ==>
      begin
        cover "a staged suffix replaces a window" memory[s].reach > memory[s].last;
        step_down(s, t);
        if !RULE_DROP_IN_SAME_RECORD then
          drop_window(memory[s]);
          land(s, memory[s]);
        end;
        copy(memory[s], sent[t], i);
        drop_window(memory[s]);
        finish(s);
      end;

      rule "overtake"
        follows(s, t) & i <= sent[t].last & (ballot(memory[s]) = t | !RULE_WINDOW_OF_BALLOT) &
        i > (RULE_WINDOW_NEVER_SHRINKS ? memory[s].reach : memory[s].last) ==>
      begin
        step_down(s, t);
        fill_window(memory[s], sent[t], i);
        finish(s);
      end;
    end;
  end;

  ruleset i: Slot do
    -- Committed entries that the log lacks, from a leader or as a snapshot.
    rule "learn"
      i <= decided.last & (i > memory[s].last | memory[s].at[i].term != decided.at[i].term) ==>
    var keeps_window: boolean;
    begin
      alias log: memory[s] do
        keeps_window :=
          i > log.last & (decided.at[i].term = ballot(log) | !RULE_LEARNING_DROPS_WINDOW);
        cover "a learned entry drops a window" !keeps_window & log.reach > max(i, log.last);
        step_down(s, decided_in[i]);
        copy(log, decided, i);
        if !keeps_window then drop_window(log); end;
        if SE then log.commit := i; end;
      end;
      finish(s);
    end;

    -- A record that stops before the large entry at i, and has the later overtakers as a window.
    rule "sync_part"
      slow[s] & i <= memory[s].last & memory[s].at[i].kind = Flagged & i > memory[s].commit &
      (i > disk[s].last | disk[s].at[i].term != memory[s].at[i].term) &
      (i > opening[ballot(memory[s])] | !RULE_RECORD_HAS_OPENING) ==>
    var written: Log;
    begin
      written := memory[s];
      written.last := i - 1;
      fill_window(written, memory[s], memory[s].reach);
      land(s, written);
      finish(s);
    end;
  end;

  rule "sync" slow[s] & memory[s] != disk[s] ==> begin land(s, memory[s]); finish(s); end;

  rule "crash" slow[s] ==>
  begin
    memory[s] := disk[s];
    leads[s] := false;
    if SE then restart(s); end;
    finish(s);
  end;
end;

invariant "the leader of the latest term has all that is committed"
  forall s: Id do
    leads[s] & memory[s].term = newest ->
      forall i: Slot do
        decided.at[i].kind = Hole | memory[s].at[i].born = decided.at[i].born
      end
  end;

-- So a hole is filled by the entry that its leader had there or by a no-op, and an origin that has
-- seen an opening knows the fate of all that it sent before. Where commands run, a search goes on
-- to the harm that this does.
invariant "a discarded entry never returns"
  SE | EXECUTES | forall i: Slot do forall later: Slot do
    i < later & decided.at[i].kind = Opening & is_command(decided.at[later]) ->
      decided.at[later].born >= decided.at[i].born
  end end;

invariant "a command that outlives an earlier one of its term shares no key with it"
  EXECUTES -> forall i: Slot do forall later: Slot do
    i < later & later <= decided.last & decided.at[i].kind = NoOp & decided.at[later].keyed ->
      !sent[decided.at[later].born].at[i].keyed
  end end;

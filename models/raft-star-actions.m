-- What a replica of Raft* does, as core/ runs it, with a fixed set of voters. The names follow
-- election.c, follower.c and leader.c.

const
  RULE_ONE_VOTE: true;
  RULE_LOG_AS_NEW: true;
  RULE_EXTRAS: true;
  RULE_HIGHEST_BALLOT: true;
  RULE_STAGE: true;
  RULE_NEVER_SHORTEN: true;
  RULE_RAISE_BALLOT: true;
  RULE_ONE_RECORD: true;
  RULE_COUNT_FROM_OPENING: true;
  RULE_COMMIT_WITHIN_MATCH: true;
  RULE_SYNC_BEFORE_ACK: true;
  RULE_DOUBT: true;
  RULE_STORE_DOUBT: true;
  RULE_TERM_SURVIVES: true;
  RULE_SETTLE_AT_OPENING: true;
  RULE_SETTLE_AT_END: true;
  PLAIN_RAFT: false; -- no extra entries, and a suffix is cut at the first conflict
  TIDY: true;

---- The log and the disk ----

procedure append(var log: Store; t: Term; v: Value);
begin
  log.last := log.last + 1;
  log.terms[log.last] := t;
  log.values[log.last] := v;
end;

procedure truncate(var log: Store; last: Index);
begin
  assert last >= log.commit "no committed entry is dropped";
  while log.last > last do
    log.terms[log.last] := 0;
    log.values[log.last] := 0;
    log.last := log.last - 1;
  end;
end;

-- Replaces what follows `base` with another log's entries through `last`.
procedure replace(var log: Store; var source: Store; base: Index; last: Index);
begin
  truncate(log, base);
  while log.last < last do
    append(log, source.terms[log.last + 1], source.values[log.last + 1]);
  end;
end;

procedure raise_commit(s: Id; index: Index);
begin
  alias log: memory[s] do
    while log.commit < index do
      log.commit := log.commit + 1;
      if log.commit > decided.last then
        append(decided, log.terms[log.commit], log.values[log.commit]);
        if SNAPSHOTS then decided_in[log.commit] := log.term; end;
      end;
      assert log.values[log.commit] = decided.values[log.commit] &
             log.terms[log.commit] = decided.terms[log.commit] "an index commits one entry";
    end;
    if match[s] < log.commit then match[s] := log.commit; end;
  end;
end;

function synced(s: Id): Index;
var i: Index;
begin
  alias log: memory[s]; stored: disk[s] do
    i := min(stored.commit, log.last);
    while i < min(log.last, stored.last) & log.terms[i + 1] = stored.terms[i + 1] do
      i := i + 1;
    end;
  end;
  return i;
end;

procedure land(s: Id; var written: Store);
begin
  if disk[s].doubt & !written.doubt then
    if weak[s] then clear weak; clear fallback; end;
    clear doubted_in[s]; clear settles_at[s];
  end;
  disk[s] := written;
  if voted_in[s] < written.term then voted_in[s] := 0; end;
  if MAPPED then map_disk(s); end;
end;

procedure sync_unless_lagging(s: Id);
begin
  if !ALL_LAG & !(LEADER_LAGS & role[s] = Leader) & memory[s] != disk[s] then
    land(s, memory[s]);
  end;
end;

-- Drops the messages that can no longer matter.
procedure tidy();
var floor: Index; -- a lower ack commits nothing
begin
  for t: Ballot do
    if sent[t].last != 0 then
      floor := SLOTS;
      for s: Id do
        if role[s] = Leader & memory[s].term = t then
          floor := memory[s].commit;
          if RULE_COUNT_FROM_OPENING & floor < opening[t] then floor := opening[t] - 1; end;
        end;
      end;
      for s: Id do
        if acked[s][t] <= floor then acked[s][t] := 0; end;
      end;
      if RULE_TERM_SURVIVES & forall s: Id do disk[s].term > t end then
        clear sent[t];
        opening[t] := 1;
      end;
    end;
  end;
  if MAPPED then paxos_tidy(); end;
end;

-- Ends each step of a replica: it says what its state now calls for.
procedure finish(s: Id);
var ack: Index;
begin
  sync_unless_lagging(s);
  alias t: memory[s].term do
    if role[s] = Leader then sent[t] := memory[s]; end;
    if t != 0 & opening[t] != 0 & t = disk[s].term & match[s] > acked[s][t] then
      ack := match[s];
      if RULE_SYNC_BEFORE_ACK then ack := min(ack, synced(s)); end;
      if ack > acked[s][t] then acked[s][t] := ack; end;
    end;
  end;
  if TIDY then tidy(); end;
end;

---- Elections ----

procedure become(s: Id; next: Role);
begin
  role[s] := next;
  clear granted[s]; clear sure[s]; clear extras[s];
end;

procedure step_down(s: Id; t: Term);
begin
  if t > memory[s].term then
    memory[s].term := t;
    match[s] := memory[s].commit;
  end;
  staged[s] := 0;
  if role[s] != Follower then
    become(s, Follower);
    if MAPPED then enter(s, Accepting); end;
  end;
end;

function is_known(t: Term): boolean;
begin
  return exists s: Id do disk[s].term >= t end;
end;

function log_is_as_new(var log: Store; var other: Store): boolean;
begin
  return ballot(log) > ballot(other) | ballot(log) = ballot(other) & log.last >= other.last;
end;

procedure merge_extras(var held: Store; var offered: Store; after: Index);
var i: Index;
begin
  i := after;
  while i < offered.last do
    i := i + 1;
    if i > held.last | (ballot(offered) > held.terms[i]) = RULE_HIGHEST_BALLOT then
      held.terms[i] := ballot(offered);
      held.values[i] := offered.values[i];
    end;
    if i > held.last then held.last := i; end;
  end;
end;

-- A vote is counted at once or never: nothing reads it before the candidate takes office.
procedure grant(s: Id; c: Id);
begin
  voted_in[s] := memory[s].term;
  granted[c][s] := true;
  if !memory[s].doubt | !RULE_DOUBT then sure[c] := sure[c] + 1; end;
  if RULE_EXTRAS & !PLAIN_RAFT then merge_extras(extras[c], memory[s], memory[c].last); end;
  if MAPPED then map_vote(s, c); end;
end;

function has_won(s: Id): boolean;
begin
  return granted[s][s] & (is_majority(sure[s]) | size(granted[s]) = REPLICAS);
end;

procedure leader_append(s: Id; v: Value);
begin
  append(memory[s], memory[s].term, v);
  match[s] := memory[s].last;
  if MAPPED then map_proposal(s, match[s], v); end;
end;

-- The code opens a term, and pads, with no-ops. Here they are values like any other.
procedure take_office(s: Id; choice: 1..CHOICES);
var v: Value;
begin
  alias log: memory[s] do
    assert opening[log.term] = 0 "a term has one leader";
    cover "extra entries are adopted" extras[s].last != 0;
    cover "a candidate wins only because all grant" !is_majority(sure[s]);
    while log.last < extras[s].last do
      append(log, log.term, extras[s].values[log.last + 1]);
    end;
    log.doubt := false;
    become(s, Leader);
    if MAPPED then map_victory(s); end;
    v := also_value(s, log.term, log.last + 1, choice);
    assume v != 0;
    leader_append(s, v);
    opening[log.term] := log.last;
  end;
end;

---- The follower ----

function connect_append(s: Id; var source: Store; prev: Index; known: Index): boolean;
begin
  if staged[s] != 0 & prev = staged[s] & known <= match[s] then return true; end;
  staged[s] := 0;
  if prev <= match[s] then return true; end;
  if prev > memory[s].last | term_at(memory[s], prev) != source.terms[prev] then return false; end;
  match[s] := prev;
  return true;
end;

procedure take_entry(s: Id; var source: Store; i: Slot; known: Index);
begin
  if staged[s] != 0 then
    staged[s] := i;
    return;
  end;
  if i <= match[s] then return; end;
  alias log: memory[s] do
    if i > log.last | log.terms[i] != source.terms[i] then
      if RULE_STAGE & !PLAIN_RAFT & i > known & (i <= log.last | i < opening[log.term]) then
        staged[s] := i;
        return;
      end;
      cover "a learned entry drops a suffix" i <= known & i < log.last;
      replace(log, source, i - 1, i);
    end;
  end;
  match[s] := i;
end;

function is_too_short(s: Id): boolean;
begin
  return staged[s] != 0 & staged[s] < memory[s].last & RULE_NEVER_SHORTEN;
end;

procedure try_stage(s: Id; var source: Store);
begin
  if staged[s] = 0 | staged[s] < opening[memory[s].term] & RULE_RAISE_BALLOT then return; end;
  if is_too_short(s) then
    cover "an append is too short" true;
    return;
  end;
  cover "two staged entries replace a suffix" staged[s] > match[s] + 1 & match[s] < memory[s].last;
  if !RULE_ONE_RECORD then
    truncate(memory[s], match[s]);
    land(s, memory[s]);
  end;
  replace(memory[s], source, match[s], staged[s]);
  match[s] := staged[s];
  staged[s] := 0;
end;

-- An append of term t, with the entries after `prev` through `last`, and commit index `known`.
procedure take_append(s: Id; t: Term; prev: Index; last: Index; known: Index);
var i: Index;
begin
  if t > memory[s].term | role[s] != Follower then step_down(s, t); end;
  if connect_append(s, sent[t], prev, known) then
    i := prev;
    while i < last do
      i := i + 1;
      take_entry(s, sent[t], i, known);
    end;
    try_stage(s, sent[t]);
  end;
  raise_commit(s, min(known, RULE_COMMIT_WITHIN_MATCH ? match[s] : memory[s].last));
end;

-- Where the append starts that a follower needs next.
function resumes_at(s: Id; t: Ballot): Index;
begin
  if t > memory[s].term then return memory[s].commit; end;
  return staged[s] != 0 ? staged[s] : match[s];
end;

function may_settle_doubt(s: Id): boolean;
begin
  alias t: memory[s].term do
    return memory[s].doubt & t != 0 & opening[t] != 0 &
           (match[s] >= opening[t] | !RULE_SETTLE_AT_OPENING) &
           (match[s] >= settles_at[s] | t != doubted_in[s] | !RULE_SETTLE_AT_END);
  end;
end;

-- A snapshot through index i. The model keeps the entries that it stands for.
procedure install(s: Id; i: Slot);
begin
  alias log: memory[s] do
    if i > log.last | log.terms[i] != decided.terms[i] then
      cover "a snapshot drops a suffix" i < log.last;
      replace(log, decided, log.commit, i);
    end;
    step_down(s, log.term);
  end;
  raise_commit(s, i);
end;

---- The leader ----

function may_advance_commit(s: Id; i: Slot): boolean;
var count: Count;
begin
  if role[s] != Leader then return false; end;
  alias log: memory[s] do
    if i <= log.commit | i < opening[log.term] & RULE_COUNT_FROM_OPENING then return false; end;
    count := 0;
    for peer: Id do
      if acked[peer][log.term] >= i then count := count + 1; end;
    end;
  end;
  return is_majority(count);
end;

procedure advance_commit(s: Id; i: Slot);
begin
  cover "an entry of an earlier term is committed"
    decided.last < i & memory[s].terms[decided.last + 1] < memory[s].term;
  cover "a leader commits what it has not synced" i > synced(s);
  raise_commit(s, i);
  if MAPPED then map_commit(s); end;
end;

---- Crashes ----

procedure reboot(s: Id);
begin
  cover "a crash loses entries" memory[s].last > disk[s].last;
  step_down(s, 0);
  memory[s] := disk[s];
  match[s] := memory[s].commit;
  if MAPPED then restart(s); end;
end;

-- A last record that is not whole may have been synced and acknowledged, or not.
procedure drop_tail(s: Id);
begin
  disk[s].doubt := true;
  doubted_in[s] := disk[s].term;
  settles_at[s] := disk[s].term = 0 ? 0 : sent[disk[s].term].last;
  if MAPPED then suspect(s); end;
end;

-- The term and vote are kept in two places, so they survive.
procedure damage(s: Id);
var t: Term;
begin
  t := disk[s].term;
  cover "damage takes a committed entry"
    fallback.last < decided.last & fallback.last < disk[s].last;
  disk[s] := fallback;
  if RULE_TERM_SURVIVES then disk[s].term := t; else voted_in[s] := 0; end;
  if MAPPED then lose(s); end;
end;

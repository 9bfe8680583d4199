-- Membership change with incarnations, as replica/reconfigure.c and core/ run it, with what it
-- means for leases and for doubt.
--
-- The Raft* below it is coarser than raft-star.m: an election is one step, and an append brings the
-- leader's whole log. It starts with replica 0 leading term 1, whose opening is committed.

const
  REPLICAS: 3;
  FOUNDERS: 3; -- the others are learners
  TERMS: 2;
  SLOTS: 3;
  COMMANDS: false; -- leaders append more than their openings and changes
  WIPE: false; -- one replica may lose its state, once
  DAMAGE: false; -- one replica may lose records that it had synced, once
  LEASES: false;
  RULE_ONE_VOTER: true;
  RULE_AFTER_LAST_CHANGE: true;
  RULE_AFTER_OPENING: true;
  RULE_EFFECT_AT_APPEND: true;
  RULE_VOID_ADOPTED: true;
  RULE_TWO_ASK_THE_THIRD: true;
  RULE_FALLEN_DOES_NOT_STAND: true;
  RULE_VOTE_CARRIES_VERSION: true;
  RULE_VOTE_BY_INCARNATION: true;
  RULE_ACK_BY_INCARNATION: true;
  RULE_GRANT_BY_INCARNATION: true;
  RULE_NO_LEASE_WHILE_CHANGING: true;
  RULE_ONLY_VOTERS_HOLD: true;
  NOBODY: REPLICAS;

type
  Id: 0..REPLICAS - 1;
  Set: 0..(1 << REPLICAS) - 1;
  Term: 0..TERMS;
  Index: 0..SLOTS;
  Slot: 1..SLOTS;
  Membership: record
    voters: Set; -- in an entry: 0 unless it is a change
    is_renewed: boolean; -- it names the new incarnation of the replica that was wiped
  end;
  Log: record
    last: Index;
    commit: Index;
    terms: array [Slot] of Term;
    changes: array [Slot] of Membership;
    current: Membership; -- the one in effect
    version: Index; -- the number of changes
    changed_at: Index;
    former: Membership; -- the one before that change
  end;

var
  terms: array [Id] of Term;
  logs: array [Id] of Log;
  leaders: Set;
  opening: array [Id] of Index;
  acked: array [Id] of Index; -- in the replica's term
  decided: Log;
  decided_in: Term;

  wiped: 0..NOBODY;
  weak: 0..NOBODY;
  fallback: Log;
  doubt: enum { NotYet, InDoubt, Settled };
  doubt_version: Index; -- a binding mark outlasts the damage

  holder: 0..NOBODY;
  leased: Set; -- the grantors whose lease the holder has
  listed: Set; -- those that list it in their acks
  since: array [Id] of Index;
  is_new_grant: boolean; -- the wiped replica's is from its new incarnation

function has(set: Set; s: 0..NOBODY): boolean;
begin
  return (set >> s) % 2 = 1;
end;

function without(set: Set; s: 0..NOBODY): Set;
begin
  return has(set, s) ? set - (1 << s) : set;
end;

function size(set: Set): 0..REPLICAS;
begin
  return set % 2 + (set >> 1) % 2 + (set >> 2) % 2 + (set >> 3) % 2 + (set >> 4) % 2;
end;

-- Rumur takes `&` and `|` for logical operators unless the left side is plainly a number.
function common(a: Set; b: Set): Set;
begin
  return (a + 0) & b;
end;

function with(set: Set; s: Id): Set;
begin
  return (1 << s) | set;
end;

function is_majority(voters: Set; set: Set): boolean;
begin
  return size(common(voters, set)) > size(voters) / 2;
end;

function trusts(s: Id; peer: Id): boolean;
begin
  return peer != wiped | logs[s].current.is_renewed;
end;

function ballot(var log: Log): Term;
begin
  return log.last = 0 ? 1 : log.terms[log.last];
end;

procedure find_membership(var log: Log);
begin
  log.current.voters := (1 << FOUNDERS) - 1;
  log.current.is_renewed := false;
  log.version := 0;
  log.changed_at := 0;
  clear log.former;
  for i: Slot do
    if log.changes[i].voters != 0 then
      log.version := log.version + 1;
      log.changed_at := i;
      log.former := log.current;
      if RULE_EFFECT_AT_APPEND | i <= log.commit then log.current := log.changes[i]; end;
    end;
  end;
end;

procedure append(s: Id; voters: Set; is_renewed: boolean);
begin
  alias log: logs[s] do
    log.last := log.last + 1;
    log.terms[log.last] := terms[s];
    log.changes[log.last].voters := voters;
    log.changes[log.last].is_renewed := is_renewed;
    find_membership(log);
    acked[s] := log.last;
  end;
end;

procedure step_down(s: Id; t: Term);
begin
  if t != terms[s] then acked[s] := 0; end;
  terms[s] := t;
  leaders := without(leaders, s);
  opening[s] := 0;
  -- Only leases, and the switch, ask what a follower knows to be committed.
  if !LEASES & RULE_EFFECT_AT_APPEND then logs[s].commit := 0; end;
end;

function has_decided(var log: Log): boolean;
begin
  return forall i: Slot do i > decided.last | log.terms[i] = decided.terms[i] end;
end;

---- Elections ----

procedure settle(s: Id);
begin
  if doubt = InDoubt & s = weak then
    doubt := Settled;
    doubt_version := 0;
  end;
end;

-- Who has to grant if one of them is in doubt. A candidate may know of any commit that there was.
function everyone(var log: Log): Set;
begin
  if RULE_TWO_ASK_THE_THIRD & size(log.current.voters) = 2 & size(log.former.voters) = 3 &
     decided.terms[log.changed_at] != log.terms[log.changed_at] then
    return log.former.voters;
  end;
  return log.current.voters;
end;

function is_as_new(c, s: Id): boolean;
begin
  return ballot(logs[c]) > ballot(logs[s]) |
         ballot(logs[c]) = ballot(logs[s]) & logs[c].last >= logs[s].last;
end;

-- A larger set than it takes to win would only raise more terms.
function would_win(c: Id; t: Term; set: Set): boolean;
begin
  alias log: logs[c]; voters: logs[c].current.voters do
    if !has(set, c) | !has(voters, c) then return false; end;
    if doubt = InDoubt & has(set, weak) then
      if set != everyone(log) | log.version < doubt_version &
         (c = weak ? RULE_FALLEN_DOES_NOT_STAND : RULE_VOTE_CARRIES_VERSION) &
         logs[weak].version < doubt_version then
        return false;
      end;
    elsif common(set, voters) != set | size(set) != size(voters) / 2 + 1 then
      return false;
    end;
    return forall s: Id do
      has(set, s) ->
        terms[s] < t &
        (!RULE_VOTE_BY_INCARNATION | s != wiped |
         (has(voters, s) ? log.current.is_renewed : log.former.is_renewed)) &
        (is_as_new(c, s) |
         !has(logs[s].current.voters, s) & logs[s].version + 1 = log.version &
         !(doubt = InDoubt & s = weak))
    end;
  end;
end;

procedure adopt(c: Id; set: Set);
var best: Id;
begin
  for i: Slot do
    best := c;
    for s: Id do
      if has(set, s) & is_as_new(c, s) & logs[s].last >= i & logs[c].last < i &
         (best = c | ballot(logs[s]) > ballot(logs[best])) then
        best := s;
      end;
    end;
    if best != c then
      alias change: logs[best].changes[i] do
        if RULE_VOID_ADOPTED then
          append(c, 0, false);
        else
          append(c, change.voters, change.is_renewed);
        end;
      end;
    end;
  end;
end;

---- Commits and changes ----

function match(l: Id; s: 0..NOBODY): Index;
begin
  if !has(logs[l].current.voters, s) | terms[s] != terms[l] then return 0; end;
  return acked[s];
end;

function may_commit(l: Id; i: Slot): boolean;
var set: Set;
begin
  if i <= logs[l].commit | i < opening[l] | i > logs[l].last then return false; end;
  set := 0;
  for s: Id do
    if match(l, s) >= i & (!has(listed, s) | i <= since[s] | match(l, holder) >= i) then
      set := with(set, s);
    end;
  end;
  return is_majority(logs[l].current.voters, set);
end;

function may_change(l: Id): boolean;
begin
  return logs[l].last < SLOTS & (logs[l].commit >= opening[l] | !RULE_AFTER_OPENING) &
         (logs[l].commit >= logs[l].changed_at | !RULE_AFTER_LAST_CHANGE);
end;

-- A learner is promoted whether it has caught up or not: that rule is for availability. Nothing
-- could save a lone voter from damage.
function is_next(l: Id; voters: Set): boolean;
begin
  alias old: logs[l].current.voters do
    return (!DAMAGE | size(voters) > 1) &
           has(voters, l) & voters != old & (size(voters ^ old) = 1 | !RULE_ONE_VOTER) &
           forall s: Id do has(voters, s) & !has(old, s) -> trusts(l, s) end;
  end;
end;

function holds_leases(h: Id): boolean;
var set: Set;
begin
  alias log: logs[h] do
    if RULE_NO_LEASE_WHILE_CHANGING & log.changed_at > log.commit |
       RULE_ONLY_VOTERS_HOLD & !has(log.current.voters, h) | !trusts(h, h) then
      return false;
    end;
    set := 1 << h;
    for g: Id do
      if has(leased, g) & since[g] <= log.commit &
         (g != wiped | is_new_grant = log.current.is_renewed | !RULE_GRANT_BY_INCARNATION) then
        set := with(set, g);
      end;
    end;
    return is_majority(log.current.voters, set);
  end;
end;

---- The steps ----

startstate
begin
  clear logs; clear opening; clear acked; clear decided; clear decided_in; clear fallback;
  clear doubt; clear doubt_version;
  clear leased; clear listed; clear since; clear is_new_grant;
  for s: Id do terms[s] := 1; find_membership(logs[s]); end;
  leaders := 1;
  wiped := NOBODY; weak := NOBODY; holder := NOBODY;
end;

ruleset s: Id do
  ruleset t: 2..TERMS; set: Set do
    rule "elect"
      t > terms[s] & exists peer: Id do terms[peer] = t - 1 end & would_win(s, t, set) ==>
    begin
      for peer: Id do
        assert !has(leaders, peer) | terms[peer] != t "a term has one leader";
        if has(set, peer) then step_down(peer, t); end;
      end;
      assert t < decided_in | has_decided(logs[s]) "a leader has all that is committed";
      cover "a learner with a newer log helps to elect"
        exists v: Id do has(set, v) & !is_as_new(s, v) end;
      cover "a wiped replica leads again" s = wiped;
      cover "a voter that lost a membership helps to elect"
        doubt = InDoubt & has(set, weak) & logs[weak].version < doubt_version;
      adopt(s, common(set, logs[s].current.voters));
      assume logs[s].last < SLOTS;
      append(s, 0, false);
      leaders := with(leaders, s);
      opening[s] := logs[s].last;
      settle(s);
    end;
  end;

  rule "propose" COMMANDS & has(leaders, s) & logs[s].last < SLOTS ==>
  begin append(s, 0, false); end;

  ruleset voters: Set do
    rule "change" has(leaders, s) & may_change(s) & is_next(s, voters) ==>
    begin append(s, voters, logs[s].current.is_renewed); end;
  end;

  rule "readmit"
    wiped != NOBODY & has(leaders, s) & may_change(s) & !trusts(s, wiped) &
    is_majority(logs[s].current.voters, without(logs[s].current.voters, wiped)) ==>
  begin append(s, without(logs[s].current.voters, wiped), true); acked[wiped] := 0; end;

  ruleset peer: Id do
    rule "replicate"
      has(leaders, s) & peer != s & terms[peer] <= terms[s] &
      (trusts(s, peer) | !RULE_ACK_BY_INCARNATION) ==>
    var known: Index;
    begin
      known := logs[peer].commit;
      logs[peer] := logs[s];
      if known > logs[s].commit then logs[peer].commit := known; end;
      step_down(peer, terms[s]);
      acked[peer] := logs[s].last;
      settle(peer);
    end;
  end;

  ruleset i: Slot do
    rule "commit" has(leaders, s) & may_commit(s, i) ==>
    begin
      alias log: logs[s] do
        for j: Slot do
          if j <= i & j > decided.last then
            cover "a second change is committed"
              log.changes[j].voters != 0 & decided.changed_at != 0;
            if log.changes[j].voters != 0 then decided.changed_at := j; end;
            decided.terms[j] := log.terms[j];
            decided.last := j;
            decided_in := terms[s];
          end;
          assert j > i | log.terms[j] = decided.terms[j] "an index commits one entry";
        end;
        log.commit := i;
        find_membership(log);
      end;
    end;
  end;

  rule "wipe" WIPE & wiped = NOBODY ==>
  begin
    wiped := s;
    step_down(s, 1);
    acked[s] := 0;
    clear logs[s];
    find_membership(logs[s]);
    listed := without(listed, s);
    if s = holder then leased := 0; end;
  end;

  rule "weaken" DAMAGE & weak = NOBODY ==> begin weak := s; fallback := logs[s]; end;

  -- Whatever a repair brings back, it is no worse off than with an earlier log.
  rule "damage" s = weak & doubt = NotYet & (FOUNDERS > 1 | decided.changed_at != 0) ==>
  begin
    doubt_version := logs[s].version;
    logs[s] := fallback;
    clear fallback;
    step_down(s, terms[s]);
    doubt := InDoubt;
  end;

  ruleset h: Id do
    rule "grant"
      LEASES & h != s & !has(listed, s) & (holder = h | holder = NOBODY) &
      (has(logs[s].current.voters, h) & trusts(s, h) | !RULE_ONLY_VOTERS_HOLD) ==>
    begin
      holder := h;
      leased := with(leased, s);
      listed := with(listed, s);
      since[s] := logs[s].last;
      is_new_grant := is_new_grant | s = wiped;
    end;
  end;

  rule "expire" has(leased, s) | has(listed, s) ==>
  begin
    leased := without(leased, s);
    listed := without(listed, s);
    since[s] := 0;
    if leased = 0 & listed = 0 then holder := NOBODY; end;
  end;
end;

invariant "a holder of leases has all that is committed"
  holder != NOBODY & holds_leases(holder) -> has_decided(logs[holder]);

cover "leases are held under a new membership"
  holder != NOBODY & holds_leases(holder) & logs[holder].changed_at != 0;

-- FLAIR as flair/ does it, over one log that the Raft* model stands for. A new leader voids any
-- uncommitted writes and appends a landmark. A router's session is named by a landmark, and lasts
-- until the next. Whatever was once sent may arrive at any time, in any order, or never; and a
-- router that has been deposed goes on until it closes, or its lease runs out.

const
  REPLICAS: 3;
  SLOTS: 4;
  ROUTERS: 1;
  WRITES: 2;
  GROUPS: 1;
  ELECTIONS: true;
  REPLIES: false; -- follow one read until its reply is back
  RULE_UNSETTLE: true;
  RULE_KEYLESS_UNSETTLES_ALL: true;
  RULE_EVERY_GROUP_STABLE: true;
  RULE_WRITE_REPLY_NUMBER: true;
  RULE_READ_REPLY_NUMBER: true;
  RULE_BARRIER: true;
  RULE_NUMBERS_OF_THE_SESSION: true;
  RULE_AWAIT_INDEX: true;
  RULE_AWAIT_NOTICE: true;
  RULE_NOTICES_IN_ORDER: true;
  RULE_HOLD_UNTIL_END: true;
  RULE_AWAIT_OLD_SESSION: true;
  RULE_FOLLOWER_HEEDS_END: true;
  RULE_NO_GRANT_AFTER_END: true;
  RULE_ROUTER_LEASE: true;

type
  Id: 0..REPLICAS - 1;
  Slot: 1..SLOTS;
  Index: 0..SLOTS;
  Router: 1..ROUTERS;
  Write: 1..WRITES; -- also its sequence number
  Group: 1..GROUPS;
  Keys: 0..GROUPS; -- 0 for every group

var
  last: Index;
  commit: Index;
  is_landmark: array [Slot] of boolean;
  has: array [Id] of Index;

  leader: Id;
  opening: Index;
  served: Index; -- the session whose writes the leader watches, through `served_end`
  served_end: Index; -- 0 while it lives

  sent: 0..WRITES;
  writes: array [Write] of record
    origin: 0..ROUTERS; -- 0 for a replica or any other client
    keys: Keys;
    session: Index; -- whose table has it
    at: Index;
    answered: boolean;
  end;

  owner: array [Slot] of 0..ROUTERS;
  opener: array [Slot] of Id; -- every other replica may be read from
  noticed: array [Slot] of Index;
  granted: array [Id] of Index;

  routers: array [Router] of record
    newest: Index;
    is_open: boolean;
    grants: array [Id] of boolean;
    pending: array [Group] of 0..WRITES;
    index: array [Group] of Index;
  end;

  reply: Index; -- to a read of group 1 by router 1: the state that it shows

function touches(k: Keys; g: Group): boolean;
begin return k = 0 | k = g; end;

function marks(k: Keys; g: Group): boolean;
begin return RULE_KEYLESS_UNSETTLES_ALL ? touches(k, g) : k = g; end;

function has_seen_end(s: Id; session: Slot): boolean;
begin return exists i: Slot do i > session & i <= has[s] & is_landmark[i] end; end;

function is_foreign(w: Write; session: Slot): boolean;
begin
  return writes[w].at > session & (writes[w].origin != owner[session]
    | RULE_NUMBERS_OF_THE_SESSION & writes[w].session != session);
end;

function is_closed(session: Slot): boolean;
begin return routers[owner[session]].newest != session | !routers[owner[session]].is_open; end;

-- Until the old router has closed, a voter counts only as far as all that it could read from do.
function vouches(s: Id; i: Slot): boolean;
begin
  if has[s] < i then return false; end;
  return !RULE_AWAIT_OLD_SESSION | granted[s] = 0 | !has_seen_end(s, granted[s])
    | is_closed(granted[s]) | forall f: Id do f = opener[granted[s]] | has[f] >= i end;
end;

function may_commit(i: Slot): boolean;
var count: 0..REPLICAS;
begin
  count := 0;
  for s: Id do
    if vouches(s, i) then count := count + 1; end;
  end;
  if i <= commit | i < opening | count <= REPLICAS / 2 then return false; end;
  return served = 0 | served_end != 0 & (i >= served_end | !RULE_HOLD_UNTIL_END)
    | !RULE_AWAIT_NOTICE
    | forall w: Write do is_foreign(w, served) & writes[w].at <= i -> writes[w].at <= noticed[served] end;
end;

function may_route(r: Router; k: Keys): boolean;
var count: 0..REPLICAS;
begin
  count := 0;
  for s: Id do
    if routers[r].grants[s] then count := count + 1; end;
  end;
  return routers[r].is_open & (count > REPLICAS / 2 | !RULE_ROUTER_LEASE) & forall g: Group do
    touches(k, g) & (RULE_EVERY_GROUP_STABLE | k != 0 | g = 1)
      -> routers[r].pending[g] = 0 & routers[r].index[g] <= commit
  end;
end;

function may_serve(f: Id; session: Slot): boolean;
begin return f != opener[session] & (!RULE_FOLLOWER_HEEDS_END | !has_seen_end(f, session)); end;

-- The oldest state that a follower may answer from.
function shown(r: Router; k: Keys; f: Id): Index;
var i: Index;
begin
  if !RULE_AWAIT_INDEX then return has[f]; end;
  i := 0;
  for g: Group do
    if touches(k, g) & routers[r].index[g] > i then i := routers[r].index[g]; end;
  end;
  return i;
end;

procedure append(landmark: boolean);
begin
  last := last + 1;
  is_landmark[last] := landmark;
  has[leader] := last;
end;

procedure close(r: Router);
var newest: Index;
begin
  newest := routers[r].newest;
  clear routers[r];
  routers[r].newest := newest;
  if r = 1 then reply := 0; end;
end;

startstate
begin
  clear last; clear commit; clear is_landmark; clear has; clear leader; clear opening; clear served;
  clear served_end; clear sent; clear writes; clear owner; clear opener; clear noticed;
  clear granted; clear routers; clear reply;
end;

-- The log.

ruleset i: Slot do
  rule "commit" i <= last & may_commit(i) ==>
  begin
    cover "a deposed router that is still open is fenced without a clock"
      served_end != 0 & i >= served_end & !is_closed(served) & routers[owner[served]].grants[leader];
    commit := i;
    if served_end != 0 & i >= served_end then served := 0; served_end := 0; end;
    for s: Id do
      if granted[s] != 0 & has_seen_end(s, granted[s])
        & exists j: Slot do j > granted[s] & j <= i & is_landmark[j] end
      then granted[s] := 0; end;
    end;
  end;
end;

ruleset s: Id do
  rule "replicate" has[s] < last ==> begin has[s] := last; end;

  rule "elect" ELECTIONS & s = (leader + 1) % REPLICAS & last < SLOTS & has[s] >= commit ==>
  begin
    for w: Write do
      if writes[w].at > has[s] then writes[w].at := 0; end;
    end;
    leader := s;
    append(true);
    opening := last;
    served := 0;
    served_end := 0;
  end;

  -- models/clocks.m shows that the router's lease has run out by then. So does a restart end.
  rule "outwait" granted[s] != 0 & has_seen_end(s, granted[s]) ==>
  begin
    cover "a lease is waited out" !is_closed(granted[s]);
    if !is_closed(granted[s]) then routers[owner[granted[s]]].grants[s] := false; end;
    granted[s] := 0;
  end;
end;

rule "end" served != 0 & served_end = 0 & last < SLOTS ==>
begin append(true); served_end := last; end;

-- Sessions.

ruleset r: Router do
  rule "open" served = 0 & commit >= opening & last < SLOTS
    & (r = 1 | exists i: Slot do owner[i] = r - 1 end) ==>
  begin
    append(true);
    served := last;
    owner[last] := r;
    opener[last] := leader;
  end;

  ruleset i: Slot do
    rule "adopt" owner[i] = r & i > routers[r].newest ==>
    begin
      cover "a standby takes over from a router that does not know it" r = 2 & routers[1].is_open;
      close(r);
      routers[r].newest := i;
      routers[r].is_open := true;
      for g: Group do routers[r].index[g] := i; end;
    end;
  end;

  rule "close" routers[r].is_open ==> begin close(r); end;

  ruleset s: Id do
    rule "grant" routers[r].is_open & commit >= routers[r].newest & has[s] >= routers[r].newest
      & !routers[r].grants[s] & (!RULE_NO_GRANT_AFTER_END | !has_seen_end(s, routers[r].newest)) ==>
    begin
      granted[s] := routers[r].newest;
      routers[r].grants[s] := true;
    end;
  end;

  ruleset w: Write do
    rule "notice" routers[r].is_open & is_foreign(w, routers[r].newest)
      & writes[w].at > noticed[routers[r].newest]
      & forall i: Slot do i > routers[r].newest & i < writes[w].at -> !is_landmark[i] end
      & (!RULE_NOTICES_IN_ORDER | forall v: Write do
        is_foreign(v, routers[r].newest) & writes[v].at < writes[w].at
          -> writes[v].at <= noticed[routers[r].newest] end) ==>
    begin
      noticed[routers[r].newest] := writes[w].at;
      for g: Group do
        if marks(writes[w].keys, g) & routers[r].index[g] < writes[w].at then
          routers[r].index[g] := writes[w].at;
        end;
      end;
    end;
  end;
end;

-- Writes.

ruleset origin: 0..ROUTERS; k: Keys do
  rule "send" sent < WRITES & (k != 0 | GROUPS > 1) & (origin != 0 | last < SLOTS) ==>
  begin
    sent := sent + 1;
    writes[sent].origin := origin;
    writes[sent].keys := k;
    if origin = 0 then
      append(false);
      writes[sent].at := last;
    elsif routers[origin].is_open then
      writes[sent].session := routers[origin].newest;
      for g: Group do
        if marks(k, g) & RULE_UNSETTLE then routers[origin].pending[g] := sent; end;
      end;
    end;
  end;
end;

ruleset w: Write do
  -- A client's commands apply in its order, or not at all.
  rule "append" writes[w].origin != 0 & writes[w].at = 0 & last < SLOTS
    & forall v: Write do v > w & writes[v].origin = writes[w].origin -> writes[v].at = 0 end ==>
  begin append(false); writes[w].at := last; end;

  rule "answer" writes[w].origin != 0 & writes[w].at != 0 & writes[w].at <= commit
    & !writes[w].answered ==>
  begin
    writes[w].answered := REPLIES;
    alias router: routers[writes[w].origin] do
      for g: Group do
        if router.is_open & marks(writes[w].keys, g) then
          if router.pending[g] = w | !RULE_WRITE_REPLY_NUMBER then router.pending[g] := 0; end;
          if router.index[g] < writes[w].at then router.index[g] := writes[w].at; end;
        end;
      end;
    end;
  end;

  -- With the barrier, to give up on a write is to close: the next session starts after it.
  rule "give_up" !RULE_BARRIER & writes[w].origin != 0 ==>
  begin
    for g: Group do
      if routers[writes[w].origin].pending[g] = w then routers[writes[w].origin].pending[g] := 0; end;
    end;
  end;
end;

-- Reads. Those that go to the leader are index reads, which models/read-index.m has.

invariant "no stale read: a follower shows all that was committed when the read began"
  forall r: Router do forall k: Keys do forall f: Id do
    may_route(r, k) & may_serve(f, routers[r].newest) -> forall w: Write do
      writes[w].at <= commit & (k = 0 | touches(writes[w].keys, k)) -> writes[w].at <= shown(r, k, f)
    end
  end end end;

rule "read" REPLIES & reply = 0 & may_route(1, 1) ==> begin reply := routers[1].index[1]; end;

rule "reply" reply != 0 ==>
begin
  if !RULE_READ_REPLY_NUMBER | routers[1].pending[1] = 0 & routers[1].index[1] = reply then
    assert forall w: Write do
      writes[w].origin = 1 & writes[w].answered & touches(writes[w].keys, 1) -> writes[w].at <= reply
    end "no stale read: a reply shows every write that the router has answered";
  else
    cover "a reply is overtaken by a write" true;
  end;
  reply := 0;
end;

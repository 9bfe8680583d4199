-- Quorum leases, as lease/ runs them, against the variables of MultiPaxos.
--
-- It follows one holder: leases of others only hold commits back. A lease ends at its holder no
-- later than at its grantor, which clocks.m shows.

const
  RULE_WAIT_FOR_HOLDERS: true;
  RULE_LEADER_WAITS_TOO: true;
  RULE_GRANT_INDEX: true;
  RULE_LEASE_MAJORITY: true;
  RULE_REMEMBER_GRANTS: true;
  RULE_WAIT_FOR_PENDING: true;
  RULE_NO_GRANT_IN_DOUBT: true;
  RULE_NO_LEASE_IN_DOUBT: true;

var
  is_holder: Ids;
  leased: Ids; -- the holder has this grantor's lease
  listed: Ids; -- this grantor lists the holder in its acks
  since: array [Id] of Index;
  bound: array [Id] of array [Ballot] of Slots; -- every ack of this vote has listed the holder

procedure also_start();
begin
  clear is_holder; clear leased; clear listed; clear since; clear bound;
end;

procedure also_vote(s: Id; b: Ballot; i: Slot);
begin
  bound[s][b][i] := listed[s];
end;

-- A grantor acks again when it stops listing a holder.
procedure unlist(s: Id);
begin
  listed[s] := false;
  clear bound[s];
end;

procedure also_restart(s: Id);
begin
  if !RULE_REMEMBER_GRANTS then unlist(s); end;
end;

function also_may_commit(s: Id; i: Slot): boolean;
var count: Count;
begin
  alias b: promised[s] do
    if !RULE_WAIT_FOR_HOLDERS | exists h: Id do is_holder[h] & voted[h][b][i] end then
      return true;
    end;
    count := 0;
    for g: Id do
      if voted[g][b][i] & (!bound[g][b][i] | g = s & !RULE_LEADER_WAITS_TOO) then
        count := count + 1;
      end;
    end;
  end;
  return is_majority(count);
end;

procedure also_tidy();
begin
  for g: Id do
    if listed[g] then
      for b: Ballot do
        for i: Slot do bound[g][b][i] := bound[g][b][i] & voted[g][b][i]; end;
      end;
    end;
  end;
end;

-- A renewal repeats the index, and so changes nothing here. After a restart the index is taken
-- anew, which matters only if it is lower.
ruleset g: Id do
  ruleset h: Id do
    rule "grant"
      g != h & (is_holder[h] | size(is_holder) = 0) & (!leased[g] | top(accepted[g]) < since[g]) &
      (!in_doubt[g] | !RULE_NO_GRANT_IN_DOUBT) ==>
    begin
      is_holder[h] := true;
      leased[g] := true;
      listed[g] := true;
      since[g] := RULE_GRANT_INDEX ? top(accepted[g]) : 0;
    end;
  end;

  rule "expire" leased[g] ==>
  begin
    cover "a lease that held a vote back ends"
      exists b: Ballot do exists i: Slot do bound[g][b][i] end end;
    leased[g] := false;
    since[g] := 0;
    unlist(g);
    if size(leased) = 0 then clear is_holder; end;
  end;
end;

function holds_leases(h: Id): boolean;
var count: Count;
begin
  if !is_holder[h] | in_doubt[h] & RULE_NO_LEASE_IN_DOUBT then return false; end;
  count := 1;
  for g: Id do
    if leased[g] & applied(h) >= since[g] then count := count + 1; end;
  end;
  return is_majority(count) | !RULE_LEASE_MAJORITY;
end;

-- A read waits for what is in the log when it arrives. A leader knows which of that is committed.
function would_see(h: Id; i: Slot): boolean;
begin
  if is_established(h) | !RULE_WAIT_FOR_PENDING then return i <= applied(h); end;
  return accepted[h][i] = committed[i];
end;

invariant "a read under a lease sees all that is committed"
  forall h: Id do
    holds_leases(h) -> forall i: Slot do i <= prefix(committed) -> would_see(h, i) end
  end;

cover "a read under a lease waits for a committed entry"
  exists h: Id do holds_leases(h) & applied(h) < prefix(committed) end;

-- Raft*: its steps in every order. tests/replay compiles this text too, and takes the simulator's
-- steps through these rules.

startstate "empty"
begin
  clear memory; clear disk; clear voted_in; clear match; clear staged;
  for s: Id do become(s, Follower); end;
  clear sent; clear opening; clear acked; clear decided; clear decided_in;
  clear weak; clear fallback; clear doubted_in; clear settles_at;
  if MAPPED then paxos_start(); end;
end;

ruleset s: Id do
  ruleset t: Ballot do
    rule "stand" t > memory[s].term & (WIDE = 1 | opening[t] = 0 & is_known(t - 1)) ==>
    begin
      step_down(s, t);
      role[s] := Candidate;
      sync_unless_lagging(s);
      if !ALL_LAG then grant(s, s); end;
      finish(s);
    end;

    rule "step_down" WIDE = 1 & t >= memory[s].term ==> begin step_down(s, t); finish(s); end;
  end;

  -- A candidate asks once its own vote is on disk, and a voter answers once its term is.
  ruleset c: Id do
    rule "vote"
      role[c] = Candidate & !granted[c][s] & (s = c | granted[c][c]) &
      memory[s].term <= memory[c].term & (!ALL_LAG | disk[s].term = memory[c].term) &
      (!RULE_ONE_VOTE | voted_in[s] < memory[c].term) &
      (!RULE_LOG_AS_NEW | log_is_as_new(memory[c], memory[s])) ==>
    begin
      if memory[s].term < memory[c].term then step_down(s, memory[c].term); end;
      sync_unless_lagging(s);
      grant(s, c);
      finish(s);
    end;

    rule "hear"
      ALL_LAG & WIDE = 0 & role[c] = Candidate & granted[c][c] & memory[s].term < memory[c].term ==>
    begin step_down(s, memory[c].term); finish(s); end;
  end;

  ruleset choice: 1..CHOICES do
    rule "take_office"
      role[s] = Candidate & has_won(s) & memory[s].last < SLOTS & extras[s].last < SLOTS ==>
    begin take_office(s, choice); finish(s); end;

    rule "propose"
      role[s] = Leader & memory[s].last < SLOTS &
      also_value(s, memory[s].term, memory[s].last + 1, choice) != 0 ==>
    begin
      leader_append(s, also_value(s, memory[s].term, memory[s].last + 1, choice));
      finish(s);
    end;
  end;

  ruleset t: Ballot; known: Index do
    -- Any append at all.
    ruleset prev: 0..SLOTS * WIDE; count: 0..CHUNK * WIDE do
      rule "any_append"
        WIDE = 1 & sent[t].last != 0 & known <= sent[t].commit & prev + count <= sent[t].last &
        t >= memory[s].term & !(role[s] = Leader & t = memory[s].term) ==>
      begin take_append(s, t, prev, prev + count, known); finish(s); end;
    end;

    -- Only the one that the follower needs next, with a commit index that is news or none.
    ruleset count: 0..1 do
      rule "append"
        WIDE = 0 & known <= sent[t].commit & sent[t].last != 0 & t >= memory[s].term &
        (known = 0 & count = 1 | known > memory[s].commit) &
        !(role[s] = Leader & t = memory[s].term) & resumes_at(s, t) + count <= sent[t].last ==>
      begin take_append(s, t, resumes_at(s, t), resumes_at(s, t) + count, known); finish(s); end;
    end;
  end;

  ruleset i: Slot do
    rule "commit" may_advance_commit(s, i) ==> begin advance_commit(s, i); finish(s); end;

    -- A snapshot brings its donor's term, which is no earlier than the one that committed it.
    rule "install" SNAPSHOTS & i <= decided.last & i > memory[s].commit ==>
    begin
      if decided_in[i] > memory[s].term then step_down(s, decided_in[i]); end;
      install(s, i);
      finish(s);
    end;
  end;

  -- A record that lands later is as one that lands at once, with the acks held back.
  rule "sync" (ALL_LAG | LEADER_LAGS) & memory[s] != disk[s] ==>
  begin land(s, memory[s]); finish(s); end;

  ruleset harm: Harm do
    rule "crash" harm = None & CRASHES | harm = Torn & TEARS | harm = Damaged & weak[s] ==>
    begin
      if harm = Damaged then damage(s); end;
      if !RULE_STORE_DOUBT then disk[s].doubt := false; end;
      if harm != None then drop_tail(s); end;
      reboot(s);
      finish(s);
    end;
  end;

  rule "weaken" DAMAGE & size(weak) = 0 ==>
  begin
    weak[s] := true;
    fallback := disk[s];
    if MAPPED then weaken(s); end;
  end;

  rule "settle" may_settle_doubt(s) ==>
  begin
    cover "a leader settles a doubt" true;
    memory[s].doubt := false;
    finish(s);
  end;
end;

invariant "the leader of the latest term has all that is committed"
  forall s: Id do
    role[s] = Leader & (forall peer: Id do memory[peer].term <= memory[s].term end) ->
      forall i: Slot do i > decided.last | memory[s].values[i] = decided.values[i] end
  end;

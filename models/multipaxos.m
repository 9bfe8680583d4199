-- MultiPaxos: its actions in every order.

const
  LEARNS: true; -- others than the leader learn what is committed
  FORGETS: false;

startstate begin paxos_start(); end;

ruleset s: Id do
  -- Unless the search is wide, each ballot has one proposer, and they begin in order.
  ruleset b: Ballot do
    rule "prepare"
      b > promised[s] & !started[b] &
      (WIDE = 1 | forall p: Id do promised[p] < b end & exists p: Id do promised[p] = b - 1 end) ==>
    begin
      promise(s, b);
      enter(s, Preparing);
      report(s, s);
      paxos_tidy();
    end;

    rule "settle" may_settle(s, b) ==> begin settle(s); end;
  end;

  ruleset p: Id do
    rule "promise" phase[p] = Preparing & promised[s] <= promised[p] & !backers[p][s] ==>
    begin
      promise(s, promised[p]);
      report(s, p);
      paxos_tidy();
    end;
  end;

  rule "lead" may_lead(s) ==>
  begin
    cover "a value is adopted" exists i: Slot do best[s][i] != accepted[s][i] end;
    lead(s);
    paxos_tidy();
  end;

  rule "crash" CRASHES ==> begin restart(s); paxos_tidy(); end;

  rule "tear" TEARS ==> begin suspect(s); restart(s); paxos_tidy(); end;

  rule "weaken" DAMAGE & size(fragile) = 0 ==> begin weaken(s); end;

  rule "damage" fragile[s] ==> begin lose(s); suspect(s); restart(s); paxos_tidy(); end;

  ruleset i: Slot do
    ruleset choice: 1..CHOICES do
      rule "propose" may_propose(s, i) & also_value(s, promised[s], i, choice) != 0 ==>
      begin propose(s, i, also_value(s, promised[s], i, choice)); paxos_tidy(); end;
    end;

    ruleset b: Ballot do
      rule "vote" may_vote(s, b, i) ==> begin vote(s, b, i); paxos_tidy(); end;
    end;

    rule "commit" may_commit(s, i) & also_may_commit(s, i) ==>
    begin
      cover "a slot is committed before an earlier one" i > 1 & committed[i - 1] = 0;
      commit(s, i);
      learn(s, i);
      paxos_tidy();
    end;

    rule "learn" (LEARNS | phase[s] = Leading) & may_learn(s, i) ==>
    begin learn(s, i); paxos_tidy(); end;

    rule "forget" FORGETS & may_forget(s, i) ==>
    begin
      cover "a vote is forgotten" true;
      forget(s, i);
      paxos_tidy();
    end;
  end;
end;

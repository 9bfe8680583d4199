-- The refinement mapping from Raft* to MultiPaxos, and the check that each step keeps to it.
--
--   the term on disk                  the acceptor's promise
--   an entry on disk, if committed    a learned value
--   any other entry on disk           a vote, at the ballot of the whole log
--   a vote for a candidate            phase 1b, with the voter's whole log
--   a leader's log in memory          its proposals
--
-- MultiPaxos's variables change only by its actions. After a step of Raft*, these procedures take
-- the actions that lead to the image of the new state. An action's own condition is asserted. What
-- an optimization adds to it is assumed, and so becomes a condition of the step: that is the port.

procedure map_disk(s: Id);
var b: Term;
    learns: boolean;
begin
  alias stored: disk[s]; values: accepted[s]; ranks: accepted_in[s] do
    b := ballot(stored);
    learns := false;
    for i: Slot do
      if i <= stored.commit then
        if ranks[i] != LEARNED then
          assert may_learn(s, i) "Paxos learns only what is committed";
          learn(s, i);
          learns := true;
        end;
      elsif i <= stored.last then
        if ranks[i] != b then
          assert may_vote(s, b, i) "Paxos votes only in a ballot that is not outdated";
          vote(s, b, i);
        end;
      elsif ranks[i] != 0 then
        assert learns & may_forget(s, i) "Paxos erases no vote";
        forget(s, i);
      end;
    end;
    assert values = stored.values "the log holds the values that Paxos has accepted";
    if in_doubt[s] & !stored.doubt then
      assert exists t: Ballot do may_settle(s, t) end "Paxos has settled the doubt";
      settle(s);
    end;
    assert stored.term >= promised[s] "Paxos takes no promise back";
    promise(s, stored.term);
  end;
end;

procedure map_vote(s: Id; c: Id);
begin
  if s = c then enter(s, Preparing); end;
  assert may_report(s, c) "Paxos reports only under a promise";
  report(s, c);
end;

procedure map_victory(s: Id);
begin
  assert may_lead(s) "Paxos leads only with a majority of promises";
  lead(s);
  assert proposed[promised[s]] = memory[s].values "Paxos adopts the value with the highest ballot";
end;

procedure map_proposal(s: Id; i: Slot; v: Value);
begin
  assert may_propose(s, i) "Paxos proposes once in a slot and ballot";
  propose(s, i, v);
end;

procedure map_commit(s: Id);
begin
  for i: Slot do
    if i <= memory[s].commit & committed[i] = 0 then
      assert may_commit(s, i) "Paxos commits only with a majority of votes in one ballot";
      assume also_may_commit(s, i);
      commit(s, i);
    end;
  end;
end;

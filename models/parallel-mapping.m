-- The refinement mapping from ParallelRaft-SE to MultiPaxos. It is that of mapping.m, and besides:
--
--   an entry in a window on disk      a vote, at the ballot of the log
--   a hole                            no vote
--   a no-op that fills a hole         a proposal in a slot where phase 1 found nothing

-- A record may erase a vote only if it brings a committed entry or stops before a large one.
procedure map_disk(s: Id; may_erase: boolean);
var b: Term;
begin
  alias stored: disk[s]; ranks: accepted_in[s] do
    b := ballot(stored);
    for i: Slot do
      if i <= stored.commit then
        if ranks[i] != LEARNED then
          assert may_learn(s, i) "Paxos learns only what is committed";
          learn(s, i);
        end;
      elsif stored.at[i].kind != Hole then
        if ranks[i] != b then
          assert may_vote(s, b, i) "Paxos votes only for what a current ballot has proposed";
          vote(s, b, i);
        end;
      elsif ranks[i] != 0 then
        assert may_erase & may_forget(s, i) "Paxos erases no vote";
        forget(s, i);
      end;
      assert accepted[s][i] = stored.at[i].born "the log holds the values that Paxos has accepted";
    end;
    promise(s, stored.term);
  end;
end;

procedure map_proposal(s: Id; i: Slot);
begin
  assert may_propose(s, i) "Paxos proposes once in a slot and ballot";
  propose(s, i, memory[s].at[i].born);
end;

procedure map_victory(c: Id; var voters: Ids);
begin
  enter(c, Preparing);
  for s: Id do
    if voters[s] then
      assert may_report(s, c) "Paxos reports only under a promise";
      report(s, c);
    end;
  end;
  assert may_lead(c) "Paxos leads only with a majority of promises";
  lead(c);
  for i: Slot do
    if proposed[promised[c]][i] != 0 then
      assert proposed[promised[c]][i] = memory[c].at[i].born
        "Paxos adopts the value with the highest ballot";
    elsif i <= memory[c].last then
      map_proposal(c, i);
    end;
  end;
end;

procedure map_commit(s: Id; i: Slot);
begin
  if committed[i] = 0 then
    assert may_commit(s, i) "Paxos commits only with a majority of votes in one ballot";
    commit(s, i);
  end;
end;

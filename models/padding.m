-- Raft* does not get stuck: from each state, the newest leader can commit its log although no
-- command comes and one replica is gone for good. The state that this reaches is dropped.

const
  FINISHES: false;
  RULE_PAD: true;

ruleset s: Id; gone: Id do
  rule "finish_alone"
    FINISHES & role[s] = Leader & gone != s &
    forall peer: Id do memory[peer].term <= memory[s].term end ==>
  var prev: Index;
  begin
    alias log: memory[s] do
      for round: 0..2 * SLOTS do
        for peer: Id do
          if peer != s & peer != gone then
            prev := resumes_at(peer, log.term);
            take_append(peer, log.term, prev, prev < log.last ? prev + 1 : prev, log.commit);
            if RULE_PAD & is_too_short(peer) & log.last < memory[peer].last then
              cover "a leader pads its log" true;
              leader_append(s, log.term);
            end;
          end;
          finish(peer);
        end;
        if may_advance_commit(s, log.last) then advance_commit(s, log.last); end;
      end;
      assert log.commit = log.last "a leader with a majority commits its log";
    end;
    assume false;
  end;
end;

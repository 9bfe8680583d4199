-- Read-index, as lease/read_index.c runs it, against the variables of MultiPaxos.
--
-- A leader takes its commit index, and answers with it once a majority has confirmed its ballot.
-- Promises only rise, so a majority that confirms later would confirm now.

const
  RULE_READ_WHEN_ESTABLISHED: true;
  RULE_CONFIRM: true;

function would_confirm(b: Term): boolean;
var count: Count;
begin
  count := 0;
  for s: Id do
    if promised[s] <= b then count := count + 1; end;
  end;
  return is_majority(count);
end;

invariant "a read index covers all that is committed"
  forall s: Id do
    phase[s] = Leading & (is_established(s) | !RULE_READ_WHEN_ESTABLISHED) &
    (would_confirm(promised[s]) | !RULE_CONFIRM) -> applied(s) >= prefix(committed)
  end;

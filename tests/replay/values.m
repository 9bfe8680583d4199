-- In a replay, the code says what is proposed: the choice is a hash of its entry.

const
  CHOICES: VALUES;

function also_value(s: Id; b: Ballot; i: Slot; choice: 1..CHOICES): Value;
begin
  return choice;
end;

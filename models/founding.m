-- The founding of a cluster, as replica/founding.c does it. Any founder may lose its state, at any
-- time and again. A beacon stands until the next one on its connection arrives, however late.

const
  REPLICAS: 3;
  LOSSES: 3; -- of state, in all
  RULE_ALL_BLANK: true;
  RULE_CURRENT_CONNECTION: true;
  RULE_ECHO: true;

type
  Id: 0..REPLICAS - 1;

var
  is_founded: array [Id] of boolean;
  losses: 0..LOSSES;

  -- What replica 0, which founds, has heard.
  said_blank: array [Id] of boolean;
  is_outdated: array [Id] of boolean; -- ... in an incarnation that is gone
  echoed: array [Id] of boolean; -- still blank when it had heard of all these incarnations

function has_cluster(): boolean;
begin
  return exists s: Id do is_founded[s] end;
end;

function has_heard_enough(): boolean;
var count: 1..REPLICAS;
begin
  count := 1;
  for s: Id do
    if said_blank[s] then count := count + 1; end;
  end;
  return RULE_ALL_BLANK ? count = REPLICAS : count > REPLICAS / 2;
end;

procedure hang_up();
begin
  clear said_blank; clear is_outdated; clear echoed;
end;

startstate begin clear is_founded; clear losses; hang_up(); end;

rule "found" !is_founded[0] & has_heard_enough() & (!RULE_ECHO | echoed = said_blank) ==>
begin
  assert !has_cluster() "no second cluster is founded beside a survivor";
  cover "a cluster is founded again" losses = REPLICAS;
  is_founded[0] := true;
end;

ruleset s: Id do
  rule "say_blank" s != 0 & !is_founded[s] & (!said_blank[s] | is_outdated[s]) ==>
  begin
    said_blank[s] := true;
    is_outdated[s] := false;
    clear echoed;
  end;

  rule "echo" said_blank[s] & !is_outdated[s] & !is_founded[s] & has_heard_enough() ==>
  begin echoed[s] := true; end;

  rule "join" has_cluster() ==> begin is_founded[s] := true; end;

  rule "wipe" losses < LOSSES ==>
  begin
    losses := losses + 1;
    is_founded[s] := false;
    is_outdated[s] := said_blank[s];
    cover "the founder is blank beside a survivor" s = 0 & has_cluster();
    if s = 0 & RULE_CURRENT_CONNECTION then hang_up(); end;
  end;
end;

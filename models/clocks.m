-- The timing of one lease between a holder and a grantor whose clocks drift apart. Messages take
-- any time. leases.m rests on what this shows.

const
  LEASE: 3; -- in ticks
  MARGIN: 1; -- also how far the grantor's clock may gain on the holder's within one lease
  RULE_TIME_FROM_ASKING: true;
  RULE_MARGIN: true;
  RULE_RESTART_LISTS_ALL: true;

type
  -- A lease's time on the holder's clock, from when it was asked for.
  Timer: record
    left: 0..LEASE;
    gained: 0..MARGIN;
  end;
  Message: record
    is_sent: boolean;
    timer: Timer;
  end;

var
  request: Message;
  grant: Message;
  held: Timer;
  listed: 0..LEASE + MARGIN; -- on the grantor's clock

procedure run_down(var timer: Timer);
begin
  if timer.left > 1 then timer.left := timer.left - 1; else clear timer; end;
end;

procedure gain_on(var timer: Timer);
begin
  if timer.left != 0 then
    assume timer.gained < MARGIN;
    timer.gained := timer.gained + 1;
  end;
end;

procedure list();
begin
  listed := RULE_MARGIN ? LEASE + MARGIN : LEASE;
end;

startstate begin clear request; clear grant; clear held; clear listed; end;

rule "ask" true ==>
begin
  request.is_sent := true;
  request.timer.left := LEASE;
  request.timer.gained := 0;
end;

rule "grant" request.is_sent ==> begin grant := request; list(); end;

rule "admit" grant.is_sent ==>
begin
  cover "a grant comes too late" grant.timer.left = 0;
  held := grant.timer;
  if !RULE_TIME_FROM_ASKING then held.left := LEASE; end;
end;

-- The holder's clock ticks, and the grantor's may keep up with it.
ruleset both: boolean do
  rule "tick" true ==>
  begin
    run_down(request.timer); run_down(grant.timer); run_down(held);
    if both & listed != 0 then listed := listed - 1; end;
  end;
end;

rule "gain" listed != 0 ==>
begin
  gain_on(request.timer); gain_on(grant.timer); gain_on(held);
  listed := listed - 1;
end;

rule "restart" true ==> begin if RULE_RESTART_LISTS_ALL then list(); else listed := 0; end; end;

invariant "a lease ends at its holder first" held.left != 0 -> listed != 0;

cover "the margin is used up" held.left = 1 & listed = 1;

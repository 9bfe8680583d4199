-- The sleep and doorbell rules of rdma/channel.c, between the two ends of one link.
--
-- A write takes any time, and frames and notes overtake each other. A note is torn while it lands.
-- Only two orders hold: a doorbell follows the writes before it, and a note the notes before it.

const
  FORTH: 3; -- frames that one end sends
  BACK: 1; -- ... and the other
  RING: 2; -- frames that a ring holds; credit is due when all of them are consumed
  KEEP_ALIVES: 1;
  IN_FLIGHT: 2; -- notes; more have to wait, as for room in a send queue
  RULE_ASK: true;
  RULE_ANSWER: true;
  RULE_RING_BEFORE_SLEEP: true;
  RULE_RING_FOR_CREDIT: true;
  RULE_COUNT_CREDIT_FROM_DOORBELL: true;
  RULE_NAP_IF_TORN: true;

type
  Side: 0..1;
  Position: 0..FORTH;
  Request: 0..3 * (FORTH + BACK) + 2;
  Note: record
    consumed: Position;
    sleeps: Request;
    answered: Request;
  end;
  Frame: record
    credit: Position;
    rings: boolean; -- a doorbell follows it
    notes_before: 0..IN_FLIGHT; -- ... and these, which are still in flight
  end;
  Posted: record
    note: Note;
    rings: boolean;
    frames_before: Position;
  end;
  Channel: record
    -- As in `struct rs_channel`.
    queued: Position;
    written: Position;
    consumed: Position;
    credit: Position;
    reported: Position;
    rung: Position;
    asked_at: Position;
    credit_rung: Position;
    chores: boolean;
    heard: Note;
    said: Note;

    -- Its writes.
    frames: array [1..FORTH] of Frame;
    arrived: Position;
    notes: array [1..IN_FLIGHT] of Posted;
    posted: 0..IN_FLIGHT;
    landed: Note;
    is_torn: boolean;

    is_asleep: boolean;
  end;

var
  ends: array [Side] of Channel;
  keep_alives: 0..KEEP_ALIVES;

function credit_is_due(var c: Channel): boolean;
begin
  return c.consumed - c.reported >= RING;
end;

function may_write(var c: Channel): boolean;
begin
  return c.written < c.queued & c.written - c.credit < RING;
end;

function has_frame(var c: Channel; var peer: Channel): boolean;
begin
  return c.consumed < peer.arrived;
end;

function owes_doorbell(var c: Channel): boolean;
begin
  return c.consumed - c.credit_rung >= RING & RULE_RING_FOR_CREDIT |
         c.rung != c.written & c.credit != c.written;
end;

function is_asked_to_ring(var c: Channel): boolean;
begin
  return RULE_ANSWER & c.heard.sleeps != c.said.answered & owes_doorbell(c);
end;

procedure read_note(var c: Channel; var peer: Channel);
begin
  if peer.is_torn | c.heard = peer.landed then return; end;
  c.heard := peer.landed;
  c.chores := true;
  if c.heard.consumed > c.credit then c.credit := c.heard.consumed; end;
end;

procedure receive(var c: Channel; var peer: Channel);
begin
  read_note(c, peer);
  while has_frame(c, peer) do
    c.consumed := c.consumed + 1;
    alias credit: peer.frames[c.consumed].credit do
      if credit > c.credit then c.credit := credit; end;
      credit := 0;
    end;
  end;
  c.chores := c.chores | credit_is_due(c) | is_asked_to_ring(c);
end;

procedure note_doorbell(var c: Channel);
begin
  c.said.answered := c.heard.sleeps;
  c.rung := c.written;
  c.credit_rung := c.consumed;
end;

procedure post_note(var c: Channel; rings: boolean);
begin
  if !RULE_COUNT_CREDIT_FROM_DOORBELL & c.consumed - c.credit_rung < RING then
    c.credit_rung := c.consumed;
  end;
  if rings then note_doorbell(c); end;
  c.reported := c.consumed;
  c.said.consumed := c.consumed;
  c.posted := c.posted + 1;
  c.notes[c.posted].note := c.said;
  c.notes[c.posted].rings := rings;
  c.notes[c.posted].frames_before := rings ? c.written : 0;
end;

procedure transmit(var c: Channel; note_due: boolean);
var wrote: boolean;
    rings: boolean;
begin
  if c.written = c.queued & !c.chores & !note_due then return; end;
  c.chores := false;
  wrote := may_write(c);
  while may_write(c) do
    c.written := c.written + 1;
    c.frames[c.written].credit := c.consumed;
    c.reported := c.consumed;
  end;
  rings := is_asked_to_ring(c);
  if note_due | credit_is_due(c) | rings & !wrote then
    post_note(c, rings);
  elsif rings then
    note_doorbell(c);
    c.frames[c.written].rings := true;
    c.frames[c.written].notes_before := c.posted;
  end;
end;

procedure request_doorbell(var c: Channel);
var rings: boolean;
begin
  rings := RULE_RING_BEFORE_SLEEP & owes_doorbell(c);
  if rings | RULE_ASK & (c.consumed != c.asked_at | c.heard.answered = c.said.sleeps) then
    c.said.sleeps := c.said.sleeps + 1;
    c.asked_at := c.consumed;
    post_note(c, rings);
  end;
end;

function is_quiet(var c: Channel): boolean;
begin
  return c.posted = 0 & c.arrived = c.written & forall i: 1..FORTH do !c.frames[i].rings end;
end;

-- Whether an end that stays awake would find nothing to do, however often it polled.
function is_content(var c: Channel; var peer: Channel): boolean;
var after: Channel;
begin
  if c.heard != peer.landed | has_frame(c, peer) then return false; end;
  after := c;
  transmit(after, false);
  return after = c;
end;

startstate begin clear ends; clear keep_alives; end;

ruleset e: Side do
  alias c: ends[e]; peer: ends[1 - e] do
    -- Anything may wake an end: a command, a timer, another link.
    ruleset queues: boolean; keeps_alive: boolean do
      rule "pass"
        c.posted < IN_FLIGHT & (queues -> c.queued < (e = 0 ? FORTH : BACK)) &
        (keeps_alive -> keep_alives < KEEP_ALIVES) ==>
      begin
        c.is_asleep := false;
        receive(c, peer);
        if queues then c.queued := c.queued + 1; end;
        if keeps_alive then keep_alives := keep_alives + 1; end;
        transmit(c, keeps_alive);
      end;
    end;

    -- It clears its doorbells first, so only a later one wakes it. A nap is as no sleep at all.
    rule "arm" !c.is_asleep ==>
    begin
      read_note(c, peer);
      if !has_frame(c, peer) & c.posted < IN_FLIGHT & !may_write(c) & !credit_is_due(c) then
        request_doorbell(c);
        cover "a torn note cuts a sleep short" peer.is_torn;
        cover "a writer sleeps until it has credit" c.written < c.queued;
        c.is_asleep := !peer.is_torn | !RULE_NAP_IF_TORN;
      end;
    end;

    -- Its bytes land in any order, but it counts only when it and all before it are whole.
    rule "land_frame" c.arrived < c.written ==>
    begin
      cover "a frame lands while a note is torn" c.is_torn;
      c.arrived := c.arrived + 1;
    end;

    ruleset i: 1..FORTH do
      rule "ring" c.frames[i].rings & c.frames[i].notes_before = 0 & i <= c.arrived ==>
      begin c.frames[i].rings := false; peer.is_asleep := false; end;
    end;

    rule "tear_note" c.posted != 0 & !c.is_torn ==> begin c.is_torn := true; clear c.landed; end;

    rule "land_note" c.is_torn & c.notes[1].frames_before <= c.arrived ==>
    begin
      c.landed := c.notes[1].note;
      c.is_torn := false;
      if c.notes[1].rings then peer.is_asleep := false; end;
      for i: 1..IN_FLIGHT do
        if i < c.posted then c.notes[i] := c.notes[i + 1]; else clear c.notes[i]; end;
      end;
      c.posted := c.posted - 1;
      for i: 1..FORTH do
        if c.frames[i].notes_before != 0 then
          c.frames[i].notes_before := c.frames[i].notes_before - 1;
        end;
      end;
    end;

    invariant "no end sleeps on while it has a frame, or credit that it waits for"
      c.is_asleep & is_quiet(c) & is_quiet(peer) & (peer.is_asleep | is_content(peer, c)) ->
        c.consumed = peer.written & (c.written = c.queued | c.written != peer.consumed);
  end;
end;

-- Commit on delivery, as core/delivery.c does it, between a leader and one follower in one term.
--
-- It shows that a landing which the leader counts is as good as an ack, which is all that the Raft*
-- model asks. The follower may take any time over each step, so one that is dead is among them.

const
  SLOTS: 2;
  FRAMES: 3; -- appends in all, each with a probe and at most one entry
  STREAMS: 3;
  ROOM: 1; -- entries that a promise covers
  SHM: false; -- a store, a fence and a look at the door; otherwise a write and its completion
  RULE_DRAIN_BEFORE_VOTE: true;
  RULE_CLOSE_BEFORE_DRAIN: true;
  RULE_WITHIN_ROOM: true;
  RULE_RESERVE_ROOM: true;
  RULE_ALL_TAKEN: true;
  RULE_AT_LOG_END: true;
  RULE_CURRENT_STREAM: true;
  RULE_FORGET_WATCHES: true;
  RULE_PROBE_NEEDS_DOOR: true;
  RULE_WRITER_FENCE: true;
  RULE_READER_FENCE: true; -- on verbs, that the close is a barrier

type
  Index: 0..SLOTS;
  Position: 0..FRAMES;
  Stream: 0..STREAMS;
  Append: record
    stream: Stream;
    invites: boolean;
    prev: Index;
    last: Index;
  end;
  Watch: record
    is_set: boolean;
    last: Index;
    is_late: boolean; -- its probe was made after the follower had left the term
  end;
  Ack: record
    kind: enum { Nothing, Plain, Resend, Promise };
    stream: Stream;
    index: Index;
  end;

var
  leader: record
    last: Index;
    sent: Index;
    match: Index;
    stream: Stream;
    invites: boolean;
    has_promise: boolean;
    after: Index;
    watches: array [1..FRAMES] of Watch;
  end;

  link: record
    frames: array [1..FRAMES] of Append;
    written: Position;
    visible: Position; -- the rest are in a store buffer, or on the wire
    read: Position;
    door: enum { Open, Closing, Closed }; -- while it is closing, the writer finds it open
    ack: Ack;
  end;

  follower: record
    taken: Index; -- into its log, or its stage
    suffix: Index; -- where an earlier leader's entries end
    limit: Index; -- its log has room this far
    stream: Stream;
    is_invited: boolean;
    has_refused: boolean; -- in this stream
    has_promised: boolean;
    is_drained: boolean;
    is_down: boolean;
    has_left: boolean; -- it has voted, or stood, in a later term
  end;

-- Staged entries count for nothing until they cover the suffix.
function held(): Index;
begin
  return follower.taken >= follower.suffix ? follower.taken : 0;
end;

---- The leader ----

procedure restart_stream();
begin
  leader.stream := leader.stream + 1;
  leader.has_promise := false;
  leader.after := 0;
  if RULE_FORGET_WATCHES then clear leader.watches; end;
end;

procedure raise_match(index: Index);
begin
  if index > leader.match then leader.match := index; end;
end;

procedure count_landings(through: Position; with_entries: boolean);
begin
  for i: 1..FRAMES do
    alias watch: leader.watches[i] do
      if i <= through & watch.is_set then
        assert !watch.is_late "a probe counts only if the follower was still in the term";
        cover "an append counts before it is read" watch.last > held();
        cover "an append counts after the follower has left" follower.has_left;
        if with_entries then raise_match(watch.last); end;
        clear watch;
      end;
    end;
  end;
end;

ruleset has_suffix: boolean do
  startstate
  begin
    clear leader; clear link; clear follower;
    leader.stream := 1;
    leader.invites := true;
    follower.suffix := has_suffix ? SLOTS : 0;
    follower.limit := has_suffix ? SLOTS : ROOM;
  end;
end;

rule "propose" leader.last < SLOTS ==> begin leader.last := leader.last + 1; end;

rule "send" link.written < FRAMES ==>
begin
  link.written := link.written + 1;
  alias append: link.frames[link.written]; watch: leader.watches[link.written] do
    append.stream := leader.stream;
    append.invites := leader.invites;
    append.prev := leader.sent;
    if leader.sent < leader.last then leader.sent := leader.sent + 1; end;
    append.last := leader.sent;
    if leader.has_promise & leader.sent >= leader.after &
       (leader.sent <= leader.after + ROOM | !RULE_WITHIN_ROOM) then
      watch.is_set := true;
      watch.last := leader.sent;
      watch.is_late := follower.has_left;
    end;
  end;
end;

-- A transfer begins or ends.
rule "toggle" leader.stream < STREAMS ==>
begin
  leader.invites := !leader.invites;
  restart_stream();
end;

rule "hear" link.ack.kind != Nothing ==>
begin
  alias ack: link.ack do
    if ack.kind != Resend then
      raise_match(ack.index);
    elsif ack.stream = leader.stream & leader.stream < STREAMS then
      restart_stream();
      leader.sent := ack.index;
    end;
    if ack.index > leader.sent then leader.sent := ack.index; end;
    if ack.kind = Promise & leader.invites &
       (ack.stream = leader.stream | !RULE_CURRENT_STREAM) then
      leader.has_promise := true;
      leader.after := ack.index;
    end;
    clear ack;
  end;
end;

rule "look_at_door" SHM & (link.visible = link.written | !RULE_WRITER_FENCE) ==>
begin
  if link.door != Closed | !RULE_PROBE_NEEDS_DOOR then
    count_landings(link.written, link.door != Closed);
  end;
end;

rule "poll_completion" !SHM ==> begin count_landings(link.visible, true); end;

---- The link ----

-- Shared memory stays writable.
rule "land" link.visible < link.written & (SHM | link.door != Closed) ==>
begin link.visible := link.visible + 1; end;

rule "shut" link.door = Closing ==> begin link.door := Closed; end;

rule "reconnect" follower.is_down & leader.stream < STREAMS ==>
begin
  restart_stream();
  leader.sent := leader.last;
  clear link.frames; clear link.door; clear link.ack;
  link.visible := link.written;
  link.read := link.written;
  follower.is_drained := false;
  follower.is_down := false;
end;

---- The follower ----

procedure read_frame();
begin
  link.read := link.read + 1;
  alias append: link.frames[link.read] do
    if append.stream > follower.stream then
      cover "a promise is given back" follower.has_promised;
      follower.stream := append.stream;
      follower.is_invited := append.invites;
      follower.has_refused := false;
      follower.has_promised := false;
    end;
    if follower.has_left | append.prev > follower.taken | append.last > follower.limit then
      follower.has_refused := true;
    elsif append.last > follower.taken then
      follower.taken := append.last;
    end;
    clear append;
  end;
end;

function may_promise(): boolean;
begin
  return follower.is_invited & (!follower.has_refused | !RULE_ALL_TAKEN) &
         (follower.taken >= follower.suffix | !RULE_AT_LOG_END) &
         (held() + ROOM <= follower.limit | follower.limit = SLOTS | !RULE_RESERVE_ROOM);
end;

rule "read" !follower.is_drained & link.read < link.visible ==> begin read_frame(); end;

rule "forget" follower.limit < SLOTS ==> begin follower.limit := follower.limit + 1; end;

ruleset asks_again: boolean do
  rule "ack"
    link.ack.kind = Nothing & !follower.is_drained & !follower.has_left &
    (asks_again -> follower.has_refused) ==>
  begin
    link.ack.kind := asks_again ? Resend : (may_promise() ? Promise : Plain);
    link.ack.stream := follower.stream;
    link.ack.index := held();
    follower.has_promised := follower.has_promised | link.ack.kind = Promise;
  end;
end;

rule "close" link.door = Open & (RULE_CLOSE_BEFORE_DRAIN | follower.is_drained) ==>
begin link.door := Closing; end;

rule "drain"
  !follower.is_drained &
  (link.door = Closed | link.door = Closing & !RULE_READER_FENCE | !RULE_CLOSE_BEFORE_DRAIN) ==>
begin
  cover "a drain takes an entry that has been counted" leader.match > held();
  while link.read < link.visible do read_frame(); end;
  follower.is_drained := true;
end;

rule "down" follower.is_drained & !follower.is_down & (link.door = Closed | !RULE_READER_FENCE) ==>
begin
  follower.is_down := true;
  follower.is_invited := false;
  follower.has_promised := false;
end;

rule "leave"
  !follower.has_left & (!follower.has_promised | link.door = Closed & !RULE_DRAIN_BEFORE_VOTE) ==>
begin follower.has_left := true; end;

invariant "a follower that leaves the term has all that was counted"
  follower.has_left -> leader.match <= held();

-- The variables of ParallelRaft, and what can be asked of a log with a window.
--
-- What the Raft* model shows is taken as given. So an election is one step, a staged suffix arrives
-- whole, and the first leader is in office at the start, with its opening at index 0.

const
  SE: false; -- parallel-raft-se, with each step held to MultiPaxos; otherwise CE
  LAGS: false; -- one replica's steps wait for its disk, and it may crash
  EXECUTES: false; -- commands have a key, and a state machine runs them
  ONE_TERM_LESS: false; -- these two make smaller searches of the same program
  ONE_SLOT_LESS: false;

type
  -- An entry that is flagged keeps its place in the log. Any other is an overtaker.
  Kind: enum { Hole, Opening, NoOp, Flagged, Overtaker };
  Entry: record
    kind: Kind;
    term: Term;
    born: Term; -- the term that first proposed it: with its index, this names it
    keyed: boolean; -- it has the one key that is watched
    after: Index;
  end;
  Entries: array [Slot] of Entry;
  Log: record
    term: Term;
    commit: Index; -- only as far as it has had to learn
    last: Index;
    reach: Index; -- the end of the window, or `last` if there is none
    at: Entries;
  end;

var
  memory: array [Id] of Log;
  disk: array [Id] of Log;
  slow: Ids;
  leads: Ids;

  -- Messages. Any part of what a term's leader has had may arrive, at any time, again and again.
  -- An ack arrives at once: a commit that comes later only flags more entries.
  newest: Ballot;
  sent: array [Ballot] of Log;
  opening: array [Ballot] of Index;
  commit_ahead: array [Ballot] of Index;
  acked: array [Id] of array [Ballot] of Index;
  acked_ahead: array [Id] of array [Ballot] of Index;

  -- All that was ever committed. Past `last` are the overtakers that were committed ahead.
  decided: Log;
  decided_in: array [Slot] of Term;

function max(a: Index; b: Index): Index;
begin
  return a > b ? a : b;
end;

function last_term(): Term;
begin
  return ONE_TERM_LESS ? TERMS - 1 : TERMS;
end;

function last_slot(): Index;
begin
  return ONE_SLOT_LESS ? SLOTS - 1 : SLOTS;
end;

function term_at(var log: Log; i: Index): Term;
begin
  return i = 0 ? 1 : log.at[i].term;
end;

-- A window has the ballot of its log.
function ballot(var log: Log): Term;
begin
  return term_at(log, log.last);
end;

function is_command(var entry: Entry): boolean;
begin
  return entry.kind = Flagged | entry.kind = Overtaker;
end;

procedure drop_window(var log: Log);
begin
  for i: Slot do
    if i > log.last then clear log.at[i]; end;
  end;
  log.reach := log.last;
end;

-- Makes a log another's through `last`. What is left of its window stays.
procedure copy(var log: Log; var source: Log; last: Index);
begin
  for i: Slot do
    if i <= last then log.at[i] := source.at[i]; end;
  end;
  log.last := last;
  log.reach := max(log.reach, last);
end;

-- Makes a window the overtakers of another log through `reach`.
procedure fill_window(var log: Log; var source: Log; reach: Index);
begin
  for i: Slot do
    if i > log.last then
      if i <= reach & source.at[i].kind != Flagged then
        log.at[i] := source.at[i];
      else
        clear log.at[i];
      end;
    end;
  end;
  log.reach := reach;
end;

-- The variables of Raft*: what `struct rs_lane` holds, the disk, and the messages under way.

const
  -- How much of the world one search takes in. The replay takes in all of it.
  CHUNK: 1; -- entries in one append
  LEADER_LAGS: false; -- a leader's steps may wait for the disk; otherwise each is synced at once
  ALL_LAG: false; -- so may anyone's
  SNAPSHOTS: false;
  MAPPED: true; -- each step is held to MultiPaxos

type
  -- What the journal's records amount to.
  Store: record
    term: Term;
    doubt: boolean;
    commit: Index;
    last: Index;
    terms: array [Slot] of Term;
    values: Values;
  end;
  Role: enum { Follower, Candidate, Leader };
  Harm: enum { None, Torn, Damaged };

var
  memory: array [Id] of Store;
  disk: array [Id] of Store;
  voted_in: array [Id] of Term; -- on disk before the vote leaves
  role: array [Id] of Role;

  match: array [Id] of Index; -- the log is the leader's this far
  staged: array [Id] of Index; -- if not 0, the leader's entries after `match` through this one

  granted: array [Id] of Ids;
  sure: array [Id] of Count; -- how many of those were not in doubt
  extras: array [Id] of Store; -- a candidate's extra entries, each with its ballot for a term

  -- Messages. Any part of what a term's leader has had may arrive as an append, with any commit
  -- index that it has reached; any ack up to the highest may arrive. So they are lost, repeated and
  -- reordered at will.
  sent: array [Ballot] of Store;
  opening: array [Ballot] of Index; -- 0 until the term has a leader
  acked: array [Id] of array [Ballot] of Index;

  -- What damage would take one replica's disk back to.
  weak: Ids;
  fallback: Store;
  -- A replica's term when its doubt began, and where that term's leader's log ended. The first
  -- append on the next connection follows on from there, or from later.
  doubted_in: array [Id] of Term;
  settles_at: array [Id] of Index;

  -- All that was ever committed, and in which terms. Snapshots are cut from it.
  decided: Store;
  decided_in: array [Slot] of Term;

function min(a: Index; b: Index): Index;
begin
  if a < b then return a; end;
  return b;
end;

function term_at(var log: Store; i: Index): Term;
begin
  if i = 0 then return 0; end;
  return log.terms[i];
end;

-- An append raises the ballot of every entry, so a log has one.
function ballot(var log: Store): Term;
begin
  return term_at(log, log.last);
end;

#!/bin/bash
# Runs the scenarios, and seeds 1..COUNT in every mode. Fails if a rare path is never reached.
#
# usage: suite.sh SIMULATOR COUNT [paths]
# A COUNT of a few hundred or more reaches every path; "paths" demands that.
set -euo pipefail

sim=$1
count=$2
demand=${3:-}
here=$(dirname "$0")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
passed=0
failed=0

check() {
    if "$@" >"$scratch/output" 2>&1; then
        passed=$((passed + 1))
        grep 'seeds passed' "$scratch/output" || true
    else
        failed=$((failed + 1))
        echo "FAILED: $*"
        cat "$scratch/output"
    fi
}

seeds() {
    local paths=$1
    shift
    check "$sim" --seeds "1..$count" ${demand:+--require "$paths"} "$@"
}

replays_identically() {
    "$sim" --seeds 7 --trace "$@" >"$scratch/first" &&
        MALLOC_PERTURB_=165 "$sim" --seeds 7 --trace "$@" >"$scratch/second" &&
        grep -q fingerprint "$scratch/first" && cmp "$scratch/first" "$scratch/second"
}

finds_stale_read_under_drift() {
    ! "$sim" --seeds 1..20000 --reads quorum-lease --drift 60 >"$scratch/drift" &&
        grep -q 'not linearizable' "$scratch/drift" && grep -q '^seed [0-9]* failed' "$scratch/drift"
}

writes_a_history() {
    "$sim" --seeds 7 --history "$scratch/history" >/dev/null &&
        "$(dirname "$sim")/ringstar-check" "$scratch/history"
}

refuses_an_empty_history() {
    ! "$(dirname "$sim")/ringstar-check" /dev/null
}

for scenario in "$here"/scenarios/*.txt; do
    check "$sim" --scenario "$scenario"
done

common=duplicate-dropped,suffix-dropped,log-full,window-full,snapshot-installed,snapshot-broken-off
common+=,readmitted,membership-change,transfer,unsynced-record-lost,checkpoint,step-split
common+=,spilled,commands-held-back,relayed,doubt-settled,elected-by-all,entries-fetched,mended
common+=,disk-overdue,disk-full,checkpoint-for-room,stopped-itself,version-taken-up
common+=,reads-changed,address-changed,backup-restored,held-command-passed-over,own-files-lost
star=$common,extra-entries-adopted,append-too-short,padding,staged-append,paxos-phase-one-checked
star+=,paxos-checked-after-change,query-on-several-keys
lease=read-by-lease,read-by-index,lease-read-waited,lease-denied
mencius=early-execution,revoked-value-voided,lane-filled,paced

seeds "$star" --protocol raft-star
seeds counted-while-unread,door-closed,vote-postponed --commit delivery
seeds "$common" --protocol raft
seeds "$star" --protocol paxos
seeds "$lease" --reads quorum-lease
seeds read-by-lease --reads leader-lease
seeds read-by-log --reads log
parallel=joined-from-parts,accepted-out-of-order,committed-out-of-order,early-execution,hole-voided
parallel+=,record-split,snapshot-installed,membership-change,mended,doubt-settled,staged-append
seeds "$parallel,ghost-dropped,uploaded,passed-at-origin" --protocol parallel-raft
seeds "$parallel,extra-entries-adopted" --protocol parallel-raft-se
clients=client-served,saved-reply-sent,saved-reply-gone,session-expired,client-choked
seeds "$clients" --clients
seeds "$clients,early-execution" --clients --protocol parallel-raft
for protocol in raft-star paxos parallel-raft mencius; do
    count=$((count / 20 + 1)) seeds window-widened,log-shortened,window-full --windows --protocol "$protocol"
done
routers=read-routed,routed-read-overtaken,router-told,router-late,router-barrier,router-fenced
seeds "$routers,router-outwaited,router-retired" --reads flair
for replicas in 3 5; do
    # Five lanes cost five times as much, so only a long run gives them as many seeds.
    if ((replicas == 5 && count < 1000)); then
        count=$((count / 4)) demand=
    fi
    seeds "$mencius" --protocol mencius --replicas "$replicas"
    seeds "$mencius,$lease" --protocol mencius --replicas "$replicas" --reads quorum-lease
    seeds "$mencius,read-by-log" --protocol mencius --replicas "$replicas" --reads log
done

# A leader whose own files are ahead needs the new wire version to get a majority.
check "$sim" --reads quorum-lease --seeds 8393
# An owner has no room for its next reservation.
check "$sim" --protocol mencius --seeds 7388 --replicas 3
# A learner has a log of large entries to catch up on, over a narrow link.
check "$sim" --protocol parallel-raft --seeds 1154
# A replica that mends has learned a later leader's entries, and the deposed one offers its suffix.
check "$sim" --protocol parallel-raft --clients --seeds 10375
# An append vanishes, its connection ends, and what followed it still arrives.
check "$sim" --reads log --seeds 11641

check replays_identically --reads quorum-lease
check replays_identically --protocol mencius
check finds_stale_read_under_drift
check writes_a_history
check refuses_an_empty_history
check "$sim" --elections --seeds 1..3

echo "sim: $passed passed, $failed failed"
[ "$failed" -eq 0 ]

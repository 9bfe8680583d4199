#!/bin/bash
# Replays simulator runs through the Raft* model, and sees that planted differences fail.
# usage: tests/replay/suite.sh REPLAY_PROGRAM RUNS
set -uo pipefail

replay=$1
runs=$2
passed=0
failed=0
ulimit -c 0

# They reach what few seeds do.
scenarios=(tests/sim/scenarios/{commit-within-match,conflicting-snapshot,figure-8-raft-star}.txt
    tests/sim/scenarios/{padding,revived-entry,staged-append}.txt)

verdict() {
    if (($1 == 0)); then
        passed=$((passed + 1))
        echo "ok      $2"
    else
        failed=$((failed + 1))
        echo "FAILED  $2"
    fi
}

output=$("$replay" "$runs" "${scenarios[@]}" 2>&1)
verdict $? "$runs runs are steps of the model"
awk '/^run: / { run = $0; next } /^FAILED/ { print run } { print }' <<<"$output"
for state in "extra entries are adopted" "an append is too short" "a crash loses entries" \
    "two staged entries replace a suffix" "a learned entry drops a suffix" \
    "a leader settles a doubt"; do
    grep -q "$state" <<<"$output"
    verdict $? "they reach: $state"
done

# The first two differ in the code, and are as safe as Raft*. The others differ in the model.
for difference in raft paxos RULE_EXTRAS RULE_STAGE RULE_NEVER_SHORTEN RULE_RAISE_BALLOT \
    RULE_COMMIT_WITHIN_MATCH; do
    failure=$({ "$replay" --plant "$difference" "$runs" "${scenarios[@]}" |
        grep -o 'replay: .*'; } 2>/dev/null)
    [[ -n $failure ]]
    verdict $? "$difference is told from the model: ${failure#replay: }"
done

echo "replay: $passed passed, $failed failed"
((failed == 0))

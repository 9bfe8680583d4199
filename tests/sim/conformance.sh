#!/bin/bash
# Runs the scenarios in conformance/, and seeds 1..COUNT, in every mode that the tables allow.
#
# usage: conformance.sh SIMULATOR COUNT
set -euo pipefail

sim=$1
passed=0
failed=0

check() {
    local output
    if output=$("$sim" "$@" 2>&1); then
        passed=$((passed + 1))
    else
        failed=$((failed + 1))
        printf 'FAILED: %s\n%s\n' "$*" "$output"
    fi
}

modes=$("$sim" --modes)
while read -r -a mode; do
    for scenario in "$(dirname "$0")"/conformance/*.txt; do
        check --scenario "$scenario" "${mode[@]}"
    done
    check --seeds "1..$2" "${mode[@]}"
done <<<"$modes"

echo "conformance: $passed passed, $failed failed"
[ "$failed" -eq 0 ]

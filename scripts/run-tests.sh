#!/bin/sh
# Runs cmocka programs, one on each core, and adds up their results. Shows the output of those that
# fail, and each skip with its reason. A program that dies, or runs no test, counts as a failure.
# With UAFLOW_STRICT_SKIPS=1, so does a skip that tests/expected-skips.sh does not expect.
# Usage: run-tests.sh PROGRAM...
set -u

# Programs share the cores, so their threads must sleep rather than spin.
export OMP_WAIT_POLICY=passive CMOCKA_MESSAGE_OUTPUT=stdout

printf '%s\n' "$@" | xargs -P "$(nproc)" -n 1 sh -c '
    start=$(date +%s)
    timeout 900 "$0" >"$0.log" 2>&1 </dev/null
    echo "$? $(($(date +%s) - start))" >"$0.status"'

count() { sed -n "s/^\[ *$1 *\] \([A-Za-z_].*\)/\1/p" "$program.log" | grep -v 'test(s)' | sort -u | wc -l; }

# A line for each skipped test: its name, then its reason. cmocka's summary repeats the names.
list_skips() {
    awk '/^\[ RUN +\]/ { reason = "no reason was given" }
        sub(/^\[ +REASON +\] /, "") { reason = $0 }
        sub(/^\[ +SKIPPED +\] /, "") && !/test\(s\)/ && !seen[$0]++ { print $0, reason }' "$program.log"
}

passed=0 failed=0 skipped=0
for program; do
    read -r status seconds <"$program.status"
    ok=$(count OK) bad=$(count FAILED) skips=$(list_skips)
    if [ "$status" != 0 ] || [ "$ok$skips" = 0 ] || ! grep -q '^\[=*\] .* test(s) run' "$program.log"; then
        bad=$((bad > 0 ? bad : 1))
    fi
    if [ "$bad" != 0 ]; then
        cat "$program.log"
        echo "FAIL  $program (exit status $status)"
    else
        printf 'ok    %-56s %3d tests %4d s\n' "$program" "$ok" "$seconds"
    fi
    passed=$((passed + ok)) failed=$((failed + bad))
    [ -z "$skips" ] || while read -r name reason; do
        if tests/expected-skips.sh "$program" "$name" "$reason" </dev/null; then
            skipped=$((skipped + 1))
        else
            failed=$((failed + 1))
        fi
    done <<SKIPS
$skips
SKIPS
done

echo "$passed passed, $failed failed, $skipped skipped"
[ "$failed" = 0 ]

#!/bin/sh
# check-cycles.sh OBJECT...: fails if these object files use each other's symbols in a cycle.
set -eu
symbols=$(nm -APg "$@")

# A line "USER DEFINER SYMBOL" for each use of another file's symbol.
uses=$(echo "$symbols" | awk '
    { sub(/:$/, "", $1) }
    $3 == "U" { user[++count] = $1; symbol[count] = $2; next }
    { definer[$2] = $1 }
    END {
        for (i = 1; i <= count; i++)
            if (symbol[i] in definer)
                print user[i], definer[symbol[i]], symbol[i]
    }')

cycles=$(echo "$uses" | cut -d ' ' -f 1,2 | tsort 2>&1 >/dev/null) && exit 0
echo "These files use each other in a cycle. Move what both sides need to a file below them." >&2
echo "$uses" | CYCLES=$cycles awk '
    index(ENVIRON["CYCLES"], " " $1) && index(ENVIRON["CYCLES"], " " $2) && !seen[$1, $2]++ {
        print "  " $1 " uses " $3 " from " $2
    }' >&2
exit 1

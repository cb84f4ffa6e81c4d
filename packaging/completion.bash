# Completion for uaflow. It asks the program for its help, so it knows what that version knows.

_uaflow_words() {
    local program=$1 command=$2 before=$3 word=$4
    if ((COMP_CWORD == 1)); then
        "$program" --help | sed -n 's/^  \([a-z-]\{1,\}\) .*/\1/p'
        printf '%s\n' --help --version
    elif [[ $word == -* ]]; then
        "$program" "$command" --help | sed -n 's/^  --\[no-\]/  --no-/; s/^  \(--[a-z0-9-]*\).*/\1/p'
    elif [[ $before == --set ]]; then
        "$program" "$command" --help | sed -n 's/^  \([a-z]*\.[a-z0-9_]*\).*/\1=/p'
    elif [[ $before =~ ^--[a-z0-9-]+$ ]]; then
        "$program" "$command" --help | sed -n "s/^  $before \([^ ]*|[^ ]*\).*/\1/p" | tr '|' '\n'
    fi
}

_uaflow() {
    local word=${COMP_WORDS[COMP_CWORD]} before=${COMP_WORDS[COMP_CWORD - 1]} candidate
    COMPREPLY=()
    while read -r candidate; do
        [[ $candidate == "$word"* ]] && COMPREPLY+=("$candidate")
    done < <(_uaflow_words "${COMP_WORDS[0]}" "${COMP_WORDS[1]}" "$before" "$word" 2>/dev/null)
    [[ ${COMPREPLY[0]-} != *= ]] || compopt -o nospace 2>/dev/null
    return 0
}

complete -o default -F _uaflow uaflow

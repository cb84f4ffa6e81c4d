#!/bin/sh
# Checks that includes point one way (docs/architecture.md), and that only kernels/ looks inside
# a back end.
set -eu
cd "${1:-.}"
status=0

# allow FOLDER OTHERS...: reports its includes of project headers that lie anywhere else.
allow() {
    [ -d "$1" ] || return 0
    includes=$(grep -rnE --include='*.[ch]' --include='*.cu' --include='*.cuh' '^ *# *include +"' "$1")
    wrong=$(echo "$includes" | grep -vE "\"($(echo "$*" | tr ' ' '|'))/" || true)
    [ "$1" = kernels ] || wrong=$wrong$(echo "$includes" | grep -E '"kernels/(cpu|cuda)/' || true)
    if [ -n "$wrong" ]; then
        printf '%s\n%s\n' "$wrong" "$1/ may not include the above" >&2
        status=1
    fi
}

files='core io plot data'
engine='core kernels autodiff'
models="$files $engine flow nn"
allow core
allow io core
allow plot core io
allow data core io
allow kernels core
allow autodiff core kernels
allow flow $engine
allow nn $models
allow train $models
allow sample $models
allow eval $models train sample
allow benchmarks/bench $models train sample eval
allow experiments $models train sample eval benchmarks
allow api $models train sample eval benchmarks experiments include
allow cli $models train sample eval benchmarks experiments
exit $status

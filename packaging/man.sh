#!/bin/sh
# Prints the man page, made from the program's own help.
# Usage: man.sh PROGRAM
set -eu
uaflow=$1

# A flag or key, and its text on the same line or the next, become a tagged paragraph.
typeset() {
    sed 's/\\/\\e/g; s/-/\\-/g' | awk '
        /^(usage|example): / { sub(/^usage: /, ""); print ".PP\n.B " $0; next }
        /^  [^ ]/ {
            line = substr($0, 3); at = index(line, "  ")
            print ".TP\n.B " (at ? substr(line, 1, at - 1) : line)
            if (at) { line = substr(line, at); sub(/^ +/, "", line); print "\\&" line }
            next
        }
        /^ / { sub(/^ +/, ""); print "\\&" $0; next }
        /^$/ { paragraph = 1; next }
        { if (paragraph || /:$/) print ".PP"; paragraph = 0; print "\\&" $0 }'
}

cat <<END
.TH UAFLOW 1 "" "$("$uaflow" --version | head -n 1)"
.SH NAME
uaflow \\- uncertainty-aware flow matching
.SH SYNOPSIS
.B uaflow
.I COMMAND
.RI [ flags ]
.br
.B uaflow\\-quickstart
.RI [ FOLDER ]
.SH DESCRIPTION
uaflow trains flow-matching models with a log sigma head, and draws samples with a variance for
every element. A config is a YAML file, or the name of one that comes with uaflow, such as
.BR fashion/pretrain .
.B uaflow\\-quickstart
trains a small model on Fashion-MNIST and samples from it.
.SH COMMANDS
END
for command in $("$uaflow" --help | sed -n 's/^  \([a-z-]\{1,\}\) .*/\1/p'); do
    echo ".SS $command"
    "$uaflow" "$command" --help | typeset
done
cat <<END
.SH EXIT STATUS
0 when done, 2 for wrong usage, 1 for any other failure.
.SH SIGNALS
Ctrl-C, SIGTERM, SIGHUP and SIGUSR1 end a command with status 1, and leave no file half-written.
.BR prepare ,
.BR train ,
.B sample
and
.B experiment
first save their work, to go on from. A second Ctrl-C does not wait for that.
.SH ENVIRONMENT
.TP
.B OMP_NUM_THREADS
The default of \\-\\-threads.
.TP
.B TMPDIR
Where compressed data are unpacked; by default /var/tmp.
.TP
.B UAFLOW_MPI
The MPI library to load under a launcher, if it is not the one that is found.
.TP
.B XDG_CACHE_HOME
Where eval keeps a reference's features; by default ~/.cache.
.TP
.B TERM
If it is dumb, progress is plain lines. uaflow never prints colour, so NO_COLOR always holds.
.SH FILES
.TP
.I share/uaflow/configs
The configs that come with uaflow.
.TP
.I share/doc/uaflow
The manual.
END

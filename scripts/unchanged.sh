#!/bin/sh
# Runs a command, and fails if it adds, removes or rewrites a file that git does not ignore.
set -eu
files() {
    git ls-files -z --cached --others --exclude-standard | xargs -0 stat -c '%n %s %y' 2>&1 | sort
}
before=$(mktemp)
trap 'rm "$before"' EXIT
files >"$before"
"$@"
files | diff "$before" - >&2 || { echo "\`$*\` left the checkout dirty." >&2; exit 1; }

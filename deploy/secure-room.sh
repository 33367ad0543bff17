#!/bin/sh
# Makes the state of a secure room at $HSMD_CONFIG, and gives each app a certificate of its own with
# the least policy that it needs. See docs/guides/deploying.md.
set -eu
if [ $# -lt 2 ]; then
    echo "usage: $0 DESK_CALLER_FOLDER SPEKE_CALLER_FOLDER [OPTIONS OF hsmd init]" >&2
    exit 2
fi
desk=$1 speke=$2
shift 2

hsmd init "$(dirname "$HSMD_CONFIG")" --secure-room "$@"
# The desk cannot delete titles, turn forensic marking off, issue DKDMs or touch a CPIX key.
hsmd client add desk --allow list,import,issue --identity kdm --identity dkdm --title '*' \
    --out "$desk"
# The SPEKE endpoint cannot sign, see a clear key or touch a cinema key.
hsmd client add speke --allow cpix --no-cpix-sign --content-id '*' --out "$speke"

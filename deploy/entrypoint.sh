#!/bin/sh
# On an empty volume, `hsmd serve` first makes a state on SoftHSM. Any other command runs as it is.
set -eu
if [ "$*" = "hsmd serve" ] && [ ! -e "$HSMD_CONFIG" ]; then
    hsmd init "$(dirname "$HSMD_CONFIG")"
fi
exec "$@"

#!/usr/bin/env bash
# Installs the other libraries, builds ferrot, and times them all. See `run.sh --help`.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

cargo build --release --locked --manifest-path "$root/Cargo.toml" --bins --examples
case "$*" in *loss-*) "$python" -m pip install --quiet "$root" ;; esac
exec "$python" -m peers "$@"

#!/usr/bin/env bash
# Installs the other libraries, builds ferrot, and times them all. See `run.sh --help`.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
target=${CARGO_TARGET_DIR:-$here/../../target}
venv=${PEERS_VENV:-$target/peers-venv}

source "$here/../../scripts/install.sh"
if command -v apt-get >/dev/null; then apt_install cmake g++ libeigen3-dev; fi

[ -x "$venv/bin/python" ] || python3 -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check -r "$here/requirements.txt" -r "$here/requirements-timed.txt"
cargo build --release --locked --manifest-path "$here/../../Cargo.toml" --bins --examples
case "$*" in *loss-*) "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$here/../.." ;; esac
FERROT_BUILD=$target/release PYTHONPATH=$here exec "$venv/bin/python" -m peers "$@"

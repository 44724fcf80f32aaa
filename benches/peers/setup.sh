# Installs the peer libraries in a virtual environment. Sets $root, $python and $target, and exports FERROT_BUILD and
# PYTHONPATH for `python -m peers`. Source it from bash.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
source "$root/scripts/install.sh"

if command -v apt-get >/dev/null; then apt_install cmake g++ libeigen3-dev time; fi
make_venv "${PEERS_VENV:-$target/peers-venv}"
"$python" -m pip install --quiet -r "$root/benches/peers/requirements.txt" -r "$root/benches/peers/requirements-timed.txt"
export FERROT_BUILD=$target/release PYTHONPATH=$root/benches/peers${PYTHONPATH:+:$PYTHONPATH}

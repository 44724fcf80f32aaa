#!/usr/bin/env bash
# Measures the host CPU time and the shader code of ferrot's GPU backend, on Linux with no GPU. See `run.sh --help`.
# Debian packages: mesa-vulkan-drivers libvulkan-dev gfxreconstruct linux-perf gcc python3-venv
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
target=${CARGO_TARGET_DIR:-$here/../../target}
venv=${GPU_BENCH_VENV:-$target/gpu-bench-venv}

[ -x "$venv/bin/python" ] || python3 -m venv "$venv"
"$venv/bin/python" -c "import numpy" 2>/dev/null ||
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check numpy

build=yes
for argument in "$@"; do
    case $argument in --ferrot | --ferrot=* | -h | --help) build=no ;; esac
done
if [ $build = yes ]; then
    cargo build --release --locked --manifest-path "$here/../../Cargo.toml" --bins
    set -- --ferrot "$target/release/ferrot" "$@"
fi
PYTHONPATH=$here:$here/../peers exec "$venv/bin/python" -m offload "$@"

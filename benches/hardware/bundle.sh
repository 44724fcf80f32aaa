#!/usr/bin/env bash
# Builds the hardware benchmark into one file, target/ferrot-hardware.pyz. `python3 ferrot-hardware.pyz` runs it, with
# no Rust or network, on a Linux machine of the same architecture that has a GPU driver, the Vulkan loader, Python and
# NumPy.
#
#     benches/hardware/bundle.sh [--prebuilt]
#
# --prebuilt skips the build, and uses the command and the extension module that are already in target/release.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=${CARGO_TARGET_DIR:-target}
source scripts/install.sh
case "$*" in
    "") PYO3_BUILD_EXTENSION_MODULE=1 cargo build --release --locked --workspace ;;
    --prebuilt) ;;
    *) echo "usage: $0 [--prebuilt]" >&2 && exit 2 ;;
esac
make_venv "$target/test-venv"
"$python" -m pip install --quiet "$(grep '^maturin' python/tests/requirements.txt)"

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
assemble_package "$target/release" "$stage"
install -D "$target/release/ferrot" "$stage/bin/ferrot"
strip "$stage/bin/ferrot" "$stage/ferrot/_native.abi3.so"
cp -r benches/hardware/hardware benches/peers/peers "$stage"
cp benches/hardware/unpack.py "$stage/__main__.py"
# Bundle the peer libraries without their dependencies. PyTorch, Triton and SciPy are too large, so the machine that
# runs the benchmark must provide them.
"$python" -m pip install --quiet --no-deps --no-compile --only-binary :all: --python-version 3.12 \
    --target "$stage/libraries" -r benches/hardware/requirements.txt
# Strip POT's BSP extension, whose debugging symbols would otherwise be over half of the bundle.
strip --strip-debug "$stage"/libraries/ot/bsp/*.so
find "$stage" -name __pycache__ -prune -exec rm -r {} +

bundle=$target/ferrot-hardware.pyz
"$python" -m zipapp "$stage" --compress --python "/usr/bin/env python3" --output "$bundle"
mebibytes=$(($(wc -c <"$bundle") >> 20))
[ "$mebibytes" -lt 50 ] || { echo "$bundle has $mebibytes MiB, and must stay under 50." >&2 && exit 1; }
echo "Wrote $bundle ($mebibytes MiB)."

#!/usr/bin/env bash
# Runs the Rust and the Python tests. Where there is no GPU adapter it first installs lavapipe, Mesa's software
# Vulkan driver.
#
# With --all, on Debian or Ubuntu, it also installs and runs what needs more: MPI, spirv-val, the Vulkan validation
# layers, a discrete GPU's tuning, matrix units (through micromamba), OpenGL, PyTorch, the peers and the hardware
# benchmark's bundle.
set -euo pipefail
cd "$(dirname "$0")/.."
target=${CARGO_TARGET_DIR:-target}
all=false
case "$*" in
    "") ;;
    --all) all=true ;;
    *) echo "usage: $0 [--all]" >&2 && exit 2 ;;
esac
source scripts/install.sh

features=()
if $all; then
    install_for_all_tests
    # The extension module is built with the tests, so that every crate compiles once.
    features=(--workspace --features ferrot-cli/mpi)
    export PYO3_BUILD_EXTENSION_MODULE=1
fi
# The Python packages install while Rust compiles.
make_venv "$target/test-venv"
requirements=(-r python/tests/requirements.txt)
peers=()
if $all; then
    requirements+=(-r benches/peers/requirements.txt)
    peers=(--peers)
fi
"$python" -m pip install --quiet "${requirements[@]}" &
installing=$!

rust_tests() { cargo test --release --locked ${features[@]+"${features[@]}"} "$@"; }

# The tests build the command too, with the same features as the rest.
rust_tests --no-run
if [ "${FERROT_SKIP_GPU_TESTS:-}" != 1 ] && [[ $("$target/release/ferrot" devices --json) == *'"gpu":[]'* ]]; then
    install_lavapipe
fi

if $all; then
    WGPU_BACKEND=vulkan rust_tests --tests -- --include-ignored --skip matrix_units
    rust_tests --doc

    echo "== The kernels' tests, under the Vulkan validation layers"
    log=$target/validation.log
    export VK_INSTANCE_LAYERS=VK_LAYER_KHRONOS_validation
    WGPU_BACKEND=vulkan VK_LOADER_DEBUG=layer "$target/release/ferrot" devices >"$log" 2>&1
    grep -q "Insert instance layer.*validation" "$log" || { echo "The validation layers did not load." >&2 && exit 1; }
    # The layers slow a dispatch tenfold, so they get every kernel and leave out the tests that only iterate longer.
    WGPU_BACKEND=vulkan rust_tests --tests -- device::tests check_passes cases:: plan:: grids:: \
        --skip rows_and_samples --skip inexact_steps_on_a_gpu 2>&1 |
        tee "$log"
    if grep -E "VUID-|Validation (Error|Warning|Performance)" "$log"; then exit 1; fi
    unset VK_INSTANCE_LAYERS

    echo "== The GPU tests, with the tiles and the thresholds of a discrete GPU"
    # The tests under device:: set their own tuning.
    FERROT_GPU_TUNING=discrete WGPU_BACKEND=vulkan rust_tests --test all --test command -- gpu check_passes

    echo "== The kernels' tests, on a driver that has matrix units"
    install_lavapipe_with_matrix_units "$(cd "$target" && pwd)/lavapipe"
    # The test program is run directly, as Cargo would build again under another PATH.
    unit_tests=$(rust_tests --lib --no-run 2>&1 | grep -o "[^(]*/deps/ferrot-[0-9a-f]*")
    export VK_ICD_FILENAMES=$matrix_driver
    FERROT_GPU_TUNING=discrete WGPU_BACKEND=vulkan "$target/release/ferrot" check
    PATH=$matrix_tools:$PATH WGPU_BACKEND=vulkan "$unit_tests" --include-ignored matrix_units \
        tests::{arrays,batches,operators,screening,iteration,large,precise,reuse}:: --skip cpu --skip large_problems --skip three_million \
        --skip inexact_steps_on_a_gpu
    unset VK_ICD_FILENAMES

    echo "== The GPU tests, on OpenGL"
    # Mesa's OpenGL computes within the submission, so no wait can time out.
    # Two long sweeps over problems reach no kernel that the other tests do not.
    # The tests share one OpenGL context, and wgpu panics if it waits a few seconds for that, so they take turns.
    WGPU_BACKEND=gl rust_tests --tests -- gpu --test-threads 1 --skip translation --skip timeout \
        --skip auto_converges_wherever_plain_does --skip solutions_are_stationary --skip inexact_steps_on_a_gpu
else
    rust_tests
fi

echo "== Python"
wait "$installing"
package=$target/test-package
rm -rf "$package"
if $all; then
    cargo build --release --locked "${features[@]}" --tests --lib
    assemble_package "$target/release" "$package"
    PYTHONPATH=$(cd "$package" && pwd)
    export PYTHONPATH
else
    "$python" -m maturin build --quiet --release --locked --interpreter "$python" --out "$package"
    "$python" -m pip install --quiet --force-reinstall --no-deps "$package"/*.whl
fi
"$python" -m pytest -q ${peers[@]+"${peers[@]}"}

if $all; then
    echo "== The hardware benchmark, at small sizes, from an empty folder and with no Rust on the path"
    benches/hardware/bundle.sh --prebuilt
    bundle=$(cd "$target" && pwd)/ferrot-hardware.pyz
    empty=$(mktemp -d)
    trap 'rm -rf "$empty"' EXIT
    (cd "$empty" && env -u PYTHONPATH PATH=/usr/bin:/bin "$python" "$bundle" --quick | tee log)
    # FlashSinkhorn needs CUDA. Every other case must have run.
    if grep -E ': (missing|skipped),' "$empty/log" | grep -v FlashSinkhorn; then exit 1; fi
fi

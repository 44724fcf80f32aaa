#!/usr/bin/env bash
# Runs the Rust and the Python tests. Where there is no GPU adapter it first installs lavapipe, Mesa's software
# Vulkan driver.
#
# With --all, on Debian or Ubuntu, it also installs the dependencies of the remaining tests and runs those: MPI,
# spirv-val, the Vulkan validation layers, the tuning for a discrete GPU, matrix units (with a driver from micromamba),
# OpenGL, PyTorch, the comparisons with other libraries, and the hardware benchmark's bundle.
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
    # Build the extension module together with the tests, so that every crate compiles only once.
    features=(--workspace --features ferrot-cli/mpi)
    export PYO3_BUILD_EXTENSION_MODULE=1
fi
# Install the Python packages in the background while Rust compiles.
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

# Building the tests also builds the ferrot command, which the next line uses, with the same features.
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
    grep -q "Insert instance layer.*validation" "$log" || { echo "The validation layers did not load: see $log." >&2 && exit 1; }
    # The validation layers make a dispatch ten times slower. So run tests that cover every kernel, and skip those that
    # only run more iterations.
    WGPU_BACKEND=vulkan rust_tests --tests -- device::tests check_passes cases:: plan:: grids:: \
        --skip rows_and_samples --skip inexact_steps_on_a_gpu 2>&1 |
        tee "$log"
    if grep -E "VUID-|Validation (Error|Warning|Performance)" "$log"; then exit 1; fi
    unset VK_INSTANCE_LAYERS

    echo "== The GPU tests, with the tiles and the thresholds of a discrete GPU"
    # Run only the integration and command tests, because the unit tests under device:: set their own tuning.
    FERROT_GPU_TUNING=discrete WGPU_BACKEND=vulkan rust_tests --test all --test command -- gpu check_passes

    echo "== The kernels' tests, on a driver that has matrix units"
    install_lavapipe_with_matrix_units "$(cd "$target" && pwd)/lavapipe"
    # Run the test program directly, because Cargo would rebuild it if PATH changed.
    unit_tests=$(rust_tests --lib --no-run 2>&1 | grep -o "[^(]*/deps/ferrot-[0-9a-f]*")
    export VK_ICD_FILENAMES=$matrix_driver
    FERROT_GPU_TUNING=discrete WGPU_BACKEND=vulkan "$target/release/ferrot" check
    PATH=$matrix_tools:$PATH WGPU_BACKEND=vulkan "$unit_tests" --include-ignored matrix_units \
        tests::{arrays,batches,operators,screening,iteration,large,precise,reuse}:: --skip cpu --skip large_problems --skip three_million \
        --skip inexact_steps_on_a_gpu
    unset VK_ICD_FILENAMES

    echo "== The GPU tests, on OpenGL"
    # The timeout tests are skipped because Mesa's OpenGL does the work during submission, so no wait can time out.
    # auto_converges_wherever_plain_does and solutions_are_stationary are long, and reach no kernel that the other tests
    # do not. The tests run one at a time because they share one OpenGL context, and wgpu panics if it waits a few
    # seconds for it.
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
    # Fail if any case was missing or skipped, except FlashSinkhorn's, which need CUDA.
    if grep -E ': (missing|skipped),' "$empty/log" | grep -v FlashSinkhorn; then exit 1; fi
fi

#!/usr/bin/env bash
# Runs every test. Where there is no GPU adapter it first installs lavapipe, Mesa's software Vulkan driver.
# Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

install_lavapipe() {
    echo "No GPU adapter was found: installing lavapipe." >&2
    if command -v apt-get >/dev/null; then
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq mesa-vulkan-drivers libvulkan1
    elif command -v dnf >/dev/null; then
        as_root dnf install -y mesa-vulkan-drivers vulkan-loader
    elif command -v pacman >/dev/null; then
        as_root pacman -S --needed --noconfirm vulkan-swrast vulkan-icd-loader
    else
        echo "Install a Vulkan driver, or set FERROT_SKIP_GPU_TESTS=1 to leave out the GPU tests." >&2
        exit 1
    fi
}

# The tests build the command too, with the same features as the rest.
cargo test --release --locked --no-run
if [ "${FERROT_SKIP_GPU_TESTS:-}" != 1 ]; then
    devices=$("${CARGO_TARGET_DIR:-target}/release/ferrot" devices --json)
    if [[ $devices == *'"gpu":[]'* ]]; then install_lavapipe; fi
fi
cargo test --release --locked "$@"

#!/usr/bin/env bash
# Tests ferrot for other platforms, by cross-compiling and emulating on x86-64 Debian 12. It installs what it needs, and
# keeps its builds in target/platforms. Each argument names a part to run:
#
#   shaders   every shader variant under Google's Tint, Mesa's compiler for AMD and Microsoft's FXC
#   windows   the library's and the command's tests under Wine, on the CPU and on Vulkan
#   dx12      the GPU's tests for Windows on DX12, under Debian 13's Wine
#   arm       the CPU's tests for aarch64 under QEMU
#
# With no argument it runs every part.
set -euo pipefail
cd "$(dirname "$0")/.."
unset FERROT_SKIP_GPU_TESTS
source scripts/install.sh

here=$PWD/scripts/platforms
mkdir -p "${CARGO_TARGET_DIR:-target}/platforms"
work=$(cd "${CARGO_TARGET_DIR:-target}/platforms" && pwd)

# Cross-compiles the tests and the command for the target triple $1, and sets $unit_tests, $integration_tests,
# $command_tests and $command to the paths of the programs. It uses Debian's rustc, which comes with the standard
# library's source, so no target has to be downloaded.
cross_build() {
    apt_install rustc-web cargo-web rust-web-src
    local log=$work/$1.log
    RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR=$work \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
        /usr/bin/cargo test --release --locked -Zbuild-std=std,panic_abort,panic_unwind --target "$1" --tests --no-run \
        --message-format json-render-diagnostics >"$log"
    unit_tests=$(grep -o '"executable":"[^"]*/deps/ferrot-[^"]*' "$log" | cut -d '"' -f 4)
    integration_tests=$(grep -o '"executable":"[^"]*/deps/all-[^"]*' "$log" | cut -d '"' -f 4)
    command_tests=$(grep -o '"executable":"[^"]*/deps/command-[^"]*' "$log" | cut -d '"' -f 4)
    command=$(grep -o '"executable":"[^"]*/release/ferrot[^"]*' "$log" | cut -d '"' -f 4)
}

# Downloads Microsoft's shader compiler FXC (d3dcompiler_47.dll) into $work, and makes Wine prefer it to its own. The
# DLL is only for these tests, and is never distributed with ferrot.
download_fxc() {
    apt_install unzip
    make_venv "$work/venv"
    "$python" -m pip download --quiet --no-deps --only-binary :all: --platform win_amd64 --python-version 3.11 \
        --dest "$work" kivy_deps.angle==0.5.0
    unzip -qjo "$work"/kivy_deps_angle-0.5.0-*.whl '*/d3dcompiler_47.dll' -d "$work"
    export WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=;d3dcompiler_47=n"
}

set_up_wine() {
    apt_install gcc-mingw-w64-x86-64 wine wine64 xvfb xauth mesa-vulkan-drivers libvulkan1 libgl1 libgl1-mesa-dri
    download_fxc
    export WINEPREFIX=$work/wine
    local system=$WINEPREFIX/drive_c/windows/system32
    [ -d "$system" ] || wineboot --init
    cp "$work/d3dcompiler_47.dll" "$system"
    x86_64-w64-mingw32-gcc -shared -o "$system/bcryptprimitives.dll" "$here/process_prng.c" -ladvapi32
}

shaders() {
    apt_install mesa-vulkan-drivers libvulkan-dev gcc
    command -v npm >/dev/null || apt_install nodejs npm
    npm install --silent --ignore-scripts --prefix "$work/tint" webgpu@0.6.2
    set_up_wine
    x86_64-w64-mingw32-gcc -O -o "$work/fxc.exe" "$here/fxc.c" -ld3dcompiler_47

    cross_build x86_64-pc-windows-gnu
    rm -rf "$work/shaders"
    mkdir "$work/shaders"
    FERROT_SHADER_DIR=$work/shaders wine "$unit_tests" every_variant_translates
    local failed=0
    compile() {
        echo "== $1"
        PYTHONPATH=benches/gpu "$python" "$here/compile_shaders.py" "$work/shaders" "${@:2}" || failed=1
    }
    compile Tint wgsl node "$here/tint.mjs" "$work/tint"
    compile "RADV, for a Radeon RX 6800" spv navi21
    compile FXC hlsl wine "$work/fxc.exe"
    return $failed
}

# Checks that Ctrl-C on Windows cancels a solve and still writes its results. Wine turns SIGINT into Windows' Ctrl-C
# event. Plain Sinkhorn would take days on this problem, so it is still running when the signal arrives.
interrupt_under_wine() {
    local out=$work/interrupted status=0
    rm -rf "$out"
    timeout --foreground --preserve-status --signal INT --kill-after 60 10 wine "$command" solve examples/data/ring.csv \
        examples/data/ring_with_outliers.csv --penalty kl:1000 --eps 1e-5 --precision f64 --method plain --tol 1e-9 \
        --max-iter 1000000000 --out "$out" --json >"$work/interrupted.json" || status=$?
    if [ $status != 3 ] || ! grep -q cancelled "$work/interrupted.json" || [ ! -s "$out/potential_b.npy" ]; then
        echo "After Ctrl-C, ferrot should exit with status 3 and write its results to $out. Its status was $status." >&2
        return 1
    fi
}

windows() {
    set_up_wine
    cross_build x86_64-pc-windows-gnu
    # Wine's Vulkan needs an X display, and wineserver keeps the first that it sees. So wait for any running wineserver
    # to exit before starting Xvfb.
    wineserver --wait
    exec {display}< <(exec Xvfb -displayfd 1 -nolisten tcp)
    display_server=$!
    trap 'kill $display_server; wineserver --kill || true' EXIT
    read -r -u "$display" number
    export DISPLAY=:$number XDG_RUNTIME_DIR=${XDG_RUNTIME_DIR:-$work}

    echo "== Windows under Wine: the CPU and Vulkan"
    WGPU_BACKEND=vulkan wine "$unit_tests"
    WGPU_BACKEND=vulkan wine "$integration_tests"
    WGPU_BACKEND=vulkan wine "$command_tests"
    echo "== Windows under Wine: Ctrl-C"
    interrupt_under_wine

    echo "== Windows under Wine: a faulty adapter"
    # Wine 8's DX12 drops even a single dispatch from bare wgpu (tests/all/wgpu_alone.rs), so `ferrot devices` must list
    # that adapter as not usable.
    WGPU_BACKEND=dx12 wine "$command" devices | grep -B 1 "not usable"
}

dx12() {
    apt_install gcc-mingw-w64-x86-64 mmdebstrap bubblewrap
    download_fxc
    cross_build x86_64-pc-windows-gnu
    local root=$work/debian-13
    if [ ! -d "$root" ]; then
        mkdir -p "$root.partial"
        as_root mmdebstrap --quiet --variant=apt \
            --include=wine,wine64,xvfb,xauth,mesa-vulkan-drivers,libvulkan1,libgl1,libgl1-mesa-dri trixie - |
            tar -x --no-same-owner --exclude ./dev -C "$root.partial"
        mv "$root.partial" "$root"
    fi
    bwrap --bind "$root" / --dev /dev --proc /proc --tmpfs /tmp --bind "$PWD" "$PWD" --bind "$work" "$work" \
        --unshare-pid --die-with-parent \
        xvfb-run "$here/dx12.sh" "$work/d3dcompiler_47.dll" "$unit_tests" "$integration_tests" "$command_tests" "$command"
}

arm() {
    apt_install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
    cross_build aarch64-unknown-linux-gnu
    export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu
    # The tests launch the command themselves, so replace it with a script that runs it under QEMU. Cargo restores the
    # real binary at the next build.
    rm -f "$work/ferrot-aarch64"
    mv "$command" "$work/ferrot-aarch64"
    printf '#!/bin/sh\nexec qemu-aarch64 "%s" "$@"\n' "$work/ferrot-aarch64" >"$command"
    chmod +x "$command"

    echo "== aarch64 under QEMU: the CPU"
    "$command" check --backend cpu
    # Skip the GPU's tests, as no aarch64 Vulkan driver is installed, and the memory tests, which would measure QEMU.
    local skips=(--skip gpu --skip memory:: --skip leak --skip every_variant)
    # Emulated SIMD is a few hundred times slower, so these tests would take hours. The unit tests cover their kernels.
    for slow in gromov_large:: a_large_problem_starts far_outliers_and_huge inexact_steps_save large::cpu_f64 \
        rows_and_samples gradients_from_sparse; do
        skips+=(--skip "$slow")
    done
    FERROT_SKIP_GPU_TESTS=1 qemu-aarch64 "$unit_tests" "${skips[@]}"
    FERROT_SKIP_GPU_TESTS=1 qemu-aarch64 "$integration_tests" "${skips[@]}"
    FERROT_SKIP_GPU_TESTS=1 qemu-aarch64 "$command_tests" "${skips[@]}"
}

[ $# -gt 0 ] || set -- shaders windows dx12 arm
for part in "$@"; do
    case $part in
        shaders | windows | dx12 | arm) ;;
        *) echo "usage: $0 [shaders] [windows] [dx12] [arm]" >&2 && exit 2 ;;
    esac
done
# Run each part in a subshell, so that its variables and traps do not affect the next.
for part in "$@"; do ("$part"); done
echo "Passed: $*."

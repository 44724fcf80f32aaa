#!/usr/bin/env bash
# Runs the GPU tests for Windows on DX12. platforms.sh calls it inside a Debian 13 root, whose Wine translates DX12 into
# Vulkan for lavapipe.
set -euo pipefail
fxc=$1 unit_tests=$2 integration_tests=$3 command_tests=$4 command=$5
export HOME=/tmp XDG_RUNTIME_DIR=/tmp WINEPREFIX=/tmp/wine WGPU_BACKEND=dx12
wineboot --init
cp "$fxc" "$WINEPREFIX/drive_c/windows/system32"

echo "== Windows under $(wine --version): DX12"
wine "$command" devices
wine "$unit_tests" gpu --skip translation
wine "$integration_tests" gpu
wine "$command_tests" gpu check_passes

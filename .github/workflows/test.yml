name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: Linux (lavapipe), os: ubuntu-latest, backend: vulkan, command: .ci/run }
          - { name: macOS (Metal), os: macos-latest, backend: metal, command: scripts/test.sh }
          - { name: Windows (WARP), os: windows-latest, backend: dx12, command: scripts/test.sh }
    env:
      WGPU_BACKEND: ${{ matrix.backend }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
        if: runner.os == 'Linux'
      - run: rustup toolchain install stable --profile minimal --component clippy,rustfmt
      - run: bash ${{ matrix.command }}
      - name: Report on the adapter
        if: ${{ !cancelled() }}
        run: target/release/ferrot check

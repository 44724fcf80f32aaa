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
          # `.ci/run` denies every warning, and each release of Rust adds lints, so its version is raised by hand.
          - { name: Linux (lavapipe), os: ubuntu-latest, backend: vulkan, rust: "1.95", command: .ci/run }
          # This version is the `rust-version` of Cargo.toml.
          - { name: Linux (oldest Rust), os: ubuntu-latest, backend: vulkan, rust: "1.89", command: scripts/test.sh }
          - { name: macOS (Metal), os: macos-latest, backend: metal, rust: stable, command: scripts/test.sh }
          - { name: Windows (WARP), os: windows-latest, backend: dx12, rust: stable, command: scripts/test.sh }
    env:
      RUSTUP_TOOLCHAIN: ${{ matrix.rust }}
      WGPU_BACKEND: ${{ matrix.backend }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v3
        if: matrix.command == '.ci/run'
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy,rustfmt
      - run: bash ${{ matrix.command }}
      - name: Report on the adapter
        if: ${{ !cancelled() }}
        run: target/release/ferrot check

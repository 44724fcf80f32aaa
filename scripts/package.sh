#!/usr/bin/env bash
# Builds this platform's wheel, with the `ferrot` command in it, and an archive of the command alone, in target/dist.
# It then installs the wheel in a new environment with no Rust on PATH, and runs a solve from the command and from
# Python.
#
# On Linux, the binaries are linked with Zig against glibc 2.17, the version that manylinux2014 requires.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/install.sh
target=${CARGO_TARGET_DIR:-target}
dist=$target/dist
parts=$target/dist-parts
rm -rf "$dist" "$parts"
mkdir -p "$dist" "$parts"

make_venv "$target/package-venv"
tools=("maturin>=1.9.4,<2" wheel)
build=("$python" -m maturin build --release --locked --strip --interpreter "$python" --target-dir "$target/package-build")
if [ "$(uname)" = Linux ]; then
    tools+=(ziglang auditwheel)
    build+=(--zig --compatibility manylinux2014)
fi
"$python" -m pip install --quiet "${tools[@]}"

# maturin puts either an extension module or a program in a wheel, never both. So build one wheel of each kind, and copy
# the program into the module's wheel.
"${build[@]}" --out "$parts/module"
"${build[@]}" --out "$parts/command" --bindings bin --manifest-path crates/cli/Cargo.toml
for part in module command; do "$python" -m wheel unpack --dest "$parts/$part" "$parts/$part"/*.whl; done
cp -Rp "$parts"/command/*/*.data "$parts"/module/*/
notices=$parts/THIRD-PARTY-LICENSES
"$python" scripts/licences.py "$notices"
cp "$notices" "$parts"/module/*/*.dist-info/licenses/
"$python" -m wheel pack --dest-dir "$dist" "$parts"/module/*/
wheel=$(echo "$dist"/*.whl)
if [ "$(uname)" = Linux ]; then "$python" -m auditwheel show "$wheel"; fi

archive=$(basename "$parts"/module/*/)-$(rustc -vV | sed -n 's/^host: //p')
mkdir "$parts/$archive"
cp -p "$parts"/command/*/*.data/scripts/* README.md LICENSE-APACHE LICENSE-MIT "$notices" "$parts/$archive"
tar -czf "$dist/$archive.tar.gz" -C "$parts" "$archive"

echo "== Installing $wheel"
make_venv "$parts/venv"
without_rust=(env "PATH=$(dirname "$python")")
"${without_rust[@]}" python -m pip install --quiet --only-binary :all: "$wheel"
"${without_rust[@]}" ferrot solve examples/data/ring.csv examples/data/ring_with_outliers.csv --penalty kl:0.2
"${without_rust[@]}" python -I -c "
import ferrot
result = ferrot.solve_sample([[0, 0]], [[3, 4]], reg=1e-3)
assert result.status == 'converged' and abs(result.value - 25) < 1e-3, result
"
ls -l "$dist"

# Functions that install what the tests need. Other scripts source this file.

export PIP_DISABLE_PIP_VERSION_CHECK=1

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs the given Debian packages, unless they are all installed already.
apt_install() {
    [ "$(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>&1 | sort -u)" = installed ] && return
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

install_lavapipe() {
    echo "No GPU adapter was found: installing lavapipe." >&2
    if command -v apt-get >/dev/null; then
        apt_install mesa-vulkan-drivers libvulkan1
    elif command -v dnf >/dev/null; then
        as_root dnf install -y mesa-vulkan-drivers vulkan-loader
    elif command -v pacman >/dev/null; then
        as_root pacman -S --needed --noconfirm vulkan-swrast vulkan-icd-loader
    else
        echo "Install a Vulkan driver, or set FERROT_SKIP_GPU_TESTS=1 to leave out the GPU tests." >&2
        exit 1
    fi
}

# Installs the system packages that `scripts/test.sh --all` needs.
install_for_all_tests() {
    apt_install mesa-vulkan-drivers libvulkan1 vulkan-validationlayers spirv-tools libegl1 libegl-mesa0 \
        libgl1-mesa-dri libopenmpi-dev openmpi-bin libclang-dev
}

# Installs conda-forge's lavapipe and spirv-val into the folder $1. Unlike Debian's, they support matrix units
# (cooperative matrices). Sets $matrix_driver to the value for VK_ICD_FILENAMES, and $matrix_tools to the folder that
# holds spirv-val.
install_lavapipe_with_matrix_units() {
    if [ ! -x "$1/validator/bin/spirv-val" ]; then
        command -v micromamba >/dev/null || { echo "Install micromamba, which fetches a driver for these tests." >&2 && exit 1; }
        micromamba create --yes --quiet --prefix "$1" --channel conda-forge "mesa-lavapipe>=26.2"
        # spirv-val 2025.2 and later reject the array stride that naga puts on every array in workgroup memory.
        micromamba create --yes --quiet --prefix "$1/validator" --channel conda-forge "spirv-tools<2025.2"
    fi
    matrix_driver=$(echo "$1"/share/vulkan/icd.d/lvp_icd.*.json)
    matrix_tools=$1/validator/bin
}

# Creates a virtual environment in the folder $1 if there is none. Sets $python to its interpreter, and puts it on PATH.
make_venv() {
    local system
    system=$(command -v python3 || command -v python)
    if ! "$system" -c "import ensurepip" 2>/dev/null && command -v apt-get >/dev/null; then apt_install python3-venv; fi
    [ -f "$1/pyvenv.cfg" ] || "$system" -m venv "$1"
    python=$(cd "$1" && pwd)/bin/python
    [ -e "$python" ] || python=$(cd "$1" && pwd)/Scripts/python.exe
    PATH=$(dirname "$python"):$PATH
}

# Assembles an importable Python package in the folder $2, from python/ferrot and the extension module that Cargo built
# in the folder $1. maturin must be installed for $python, to write the package's metadata.
assemble_package() {
    "$python" -m maturin pep517 write-dist-info --interpreter "$python" --metadata-directory "$2" >/dev/null
    cp -r python/ferrot "$2"
    cp "$1/lib_native.so" "$2/ferrot/_native.abi3.so"
}

#!/usr/bin/env bash
# Reproduces the measurements in docs/performance.md, on Debian or Ubuntu. Run nothing else at the same time.
#
#     benches/figures.sh [SECTION...]
#
# With no SECTION it builds ferrot and runs every section. Otherwise, list `build` first. Three workloads are not
# generated here, and each is skipped unless its variable names a folder:
#
#   SNARESEQ   the SNARE-seq data for Gromov-Wasserstein, as two files *_feat.npy
#   COURSE     a `course-N` workload: x.npy, y.npy, a.npy, b.npy and params.json
#   IMAGE      those five files for two images, plus image_a.npy and image_b.npy, which are solved on their grid
set -euo pipefail
all=(build solves tasks peers sparse exact gromov files kernels gpu)
for section in "$@"; do
    [[ " ${all[*]} " == *" $section "* ]] || { echo "usage: $0 [SECTION...], among: ${all[*]}" >&2 && exit 2; }
done
source "$(dirname "$0")/peers/setup.sh"
ferrot=$FERROT_BUILD/ferrot
# Use the same Cargo features as `scripts/test.sh --all`, so that its build is reused.
crate=(--locked --manifest-path "$root/Cargo.toml" --workspace --features ferrot-cli/mpi)

# Times ferrot against the other libraries on the given workloads.
compare() { "$python" -m peers "$@"; }
# Times `ferrot solve` by itself on the given workloads.
alone() { "$python" -m peers.solves --ferrot "$ferrot" "$@"; }

build() {
    install_for_all_tests
    apt_install libvulkan-dev gfxreconstruct linux-perf
    cargo build --release "${crate[@]}" --bins --examples
    "$python" -m pip install --quiet pandas "$root"
}

solves() {
    alone {shapes,cells,balanced,sharp}-2000 --runs 1
    alone {shapes,cells,balanced,sharp}-2000 --runs 1 --options='--backend cpu --method plain'
    alone {shapes,balanced,fine}-10000 sharp-100000 cells-{5000,10000,20000,40000} ${COURSE:+"$COURSE"}
    if [ -n "${IMAGE:-}" ]; then
        for precision in auto f64; do alone "$IMAGE" --options="--backend cpu --precision $precision"; done
    fi
    alone sharp-1000000 cells-{80000,160000} --runs 1
    for budget in 100MB 0; do alone cells-40000 --options="--backend cpu --memory-budget $budget"; done
    alone {shapes,cells}-10000 --options='--backend gpu'
}

tasks() { "$python" -m peers.tasks --ferrot "$ferrot" losses python default_epsilon exact matrix gromov ranks; }

# Times only the fastest configurations of each library. benches/peers/run.sh tries them all, which takes hours.
peers() {
    local pot='translation_invariant, .* float32' ott='Anderson 10, dense'
    compare shapes-10000 --out "$target/peers/shapes" --limit 90 --only "$pot|$ott|multiscale|PyKeOps"
    compare cells-10000 --limit 30 --only "$pot|$ott|kernel mode|GeomLoss, online"
    compare batch-1000 barycenter-256 loss-32x256x3 loss-1x512x784 --only 'sinkhorn, torch'
}

# Times only the sparse solvers, MultiScaleOT and RegOT's SPLR, against ferrot.
sparse() { compare balanced-10000 fine-2000 --limit 30 --only '2 steps|splr'; }

exact() {
    compare exact-{balanced-5000,cells-5000,batch-200}
    "$python" -m peers.small
}

gromov() { if [ -n "${SNARESEQ:-}" ]; then compare {ugw,gw}-"$SNARESEQ" --limit 20; fi; }

files() { "$python" "$root/benches/files.py"; }

kernels() { cargo bench "${crate[@]}" --bench kernels; }

gpu() { "$root/benches/gpu/run.sh" --ferrot "$ferrot"; }

[ $# -gt 0 ] || set -- "${all[@]}"
for section in "$@"; do
    echo "== $section"
    "$section"
done

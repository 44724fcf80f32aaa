//! Chooses how the passes over one problem's pairs run on one device: which kind of truncation, caching and
//! precision they use.

use super::path::{Path, Paths};
use super::profile::DeviceProfile;
use super::shape::Shape;

/// The fewest points per side for which passes are truncated. With fewer, the setup costs more than
/// truncation saves.
const MIN_TRUNCATED_POINTS: usize = 128;
/// Passes are truncated only if ε is below this multiple of the *blurring ε*, the scale at which the kernel
/// spreads over the whole problem. At a larger ε, most pairs hold mass.
const MAX_TRUNCATED_BLUR: f64 = 2.0;
/// The fewest pairs for which the points are sorted in k-d order and searched for tiles to skip. With fewer,
/// that costs more than it saves.
const MIN_SORTED_PAIRS: usize = 1 << 19;
/// The most cells along one axis for which grids are solved one axis at a time, because an axis of length n
/// needs a table of n² entries. Grids with a longer axis are solved as point clouds.
const LONGEST_AXIS: usize = 2_048;
/// A GPU screens for tiles to skip, and samples the kernel for cheap inexact steps, only if a dense pass
/// takes at least as long as this many round trips between host and GPU. That is about the time of ten
/// inexact steps.
const MIN_SCREENED_ROUND_TRIPS: f64 = 5.0;
/// The lowest dimension in which a GPU's matrix units (tensor cores) may compute the inner products. Their
/// results pass through workgroup memory, which takes as long as this many multiply-adds per pair.
pub(crate) const MIN_MATRIX_UNIT_DIMENSION: usize = 16;
/// The largest ε at which whole iterations run on the GPU, as a multiple of the *blurring ε* (above which
/// most pairs hold mass). Beyond it the terms `ε log(weight)` dominate, and f32 potentials lose the value's
/// digits. Such a solve needs only an iteration or two, so the host drives it.
const MAX_DEVICE_LOOP_BLUR: f64 = 100.0;
/// The CPU solves between grids in f32 only if the rounding error of the costs, in units of ε, is at most
/// this fraction of the tolerance.
const MAX_GRID_ROUNDING: f64 = 0.05;
/// The lowest dimension in which the CPU may precompute the cost matrix of two clouds. In lower dimensions, a
/// pass over the points is about as fast as one over stored costs.
const MIN_WIDE_DIMENSION: usize = 96;
/// The CPU precomputes the cost matrix of high-dimensional clouds only if it has at most this many entries
/// per coordinate of their points, which keeps memory linear in the input.
const MAX_COSTS_PER_COORDINATE: usize = 2;
/// The fewest entries for which f64 kernels read an f32 cost matrix in place. A smaller matrix is faster to
/// copy into the kernels' packed layout.
const MIN_IN_PLACE_PAIRS: usize = 1 << 22;

/// The choice of how one problem's passes run on one device: the optimisations ([`Path`]s) that they may use,
/// with the shape and profile from which those were chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Strategy {
    pub shape: Shape,
    pub profile: DeviceProfile,
    /// The optimisations (kinds of truncation, caching and so on) that the passes are allowed to use. A solve
    /// need not use them all.
    pub paths: Paths,
    /// If passes use the fast Gauss transform, the estimated time of one pass, as the number of pair visits
    /// that would take as long. Otherwise `None`.
    pub expanded_pairs: Option<f64>,
}

impl Strategy {
    pub fn new(shape: Shape, profile: DeviceProfile) -> Self {
        let has = |path| profile.features.contains(path);
        let fits_axes = shape.grids.is_some_and(|grids| {
            let largest_array = grids.most_cells.max(grids.longest_axis.next_multiple_of(4).pow(2));
            grids.longest_axis <= LONGEST_AXIS && largest_array <= profile.largest_array
        });
        let is_separable = fits_axes && has(Path::SeparableGrid);
        let shape = Shape { grids: shape.grids.filter(|_| is_separable), ..shape };
        let truncates = shape.may_truncate && !is_separable;

        let (screens, stores) = if profile.is_gpu {
            let is_long = shape.work() as f64 / profile.rate >= MIN_SCREENED_ROUND_TRIPS * profile.latency;
            let cost_bytes = size_of::<f32>();
            let loads_faster =
                shape.dimension.unwrap_or(0) as f64 >= cost_bytes as f64 * profile.work_per_byte;
            // A GPU stores the costs only if the whole matrix fits in memory twice, once for each side's
            // passes.
            let stores = loads_faster && shape.pairs() <= profile.memory / (2 * cost_bytes);
            (shape.is_high_dimension() && is_long && !stores, shape.is_high_dimension() && stores)
        } else {
            (!shape.is_low_dimension(), !shape.is_low_dimension())
        };
        let screens = truncates && screens;
        let wanted = [
            (Path::SeparableGrid, is_separable),
            (Path::TileSearch, truncates && shape.is_low_dimension() && shape.pairs() >= MIN_SORTED_PAIRS),
            (Path::Screening, screens),
            (Path::StoredKernel, truncates && stores),
            (Path::BothSides, screens),
            (Path::SampledKernel, screens),
            (Path::DeviceLoop, true),
        ];
        let paths =
            wanted.into_iter().filter(|&(path, is_wanted)| is_wanted && has(path)).map(|(path, _)| path);
        Self { shape, profile, paths: paths.collect(), expanded_pairs: None }
    }

    pub fn allows(&self, path: Path) -> bool {
        self.paths.contains(path)
    }

    /// Returns whether passes may skip negligible tiles, found by bounding boxes or by an earlier dense pass,
    /// and so use up their truncation tolerance.
    pub fn truncates(&self) -> bool {
        self.allows(Path::TileSearch) || self.allows(Path::Screening)
    }

    /// Returns whether the points are sorted in k-d order, so that the points of each tile are close
    /// together.
    pub fn sorts(&self) -> bool {
        self.truncates() && self.shape.dimension.is_some() && self.shape.pairs() >= MIN_SORTED_PAIRS
    }
}

/// Returns whether truncation is worthwhile: both sides have enough points, and ε is small enough for many
/// pairs to be negligible. `epsilon_over_blur` computes ε divided by the *blurring ε*, above which most pairs
/// hold mass.
pub(crate) fn should_truncate(lens: [usize; 2], epsilon_over_blur: impl FnOnce() -> f64) -> bool {
    lens.iter().all(|&len| len >= MIN_TRUNCATED_POINTS) && epsilon_over_blur() < MAX_TRUNCATED_BLUR
}

/// Returns whether iterations in f32 on the GPU resolve the transport value at `epsilon`. `blur` is the ε
/// above which most pairs hold mass, or 0 if all sampled costs were equal.
pub(crate) fn device_loop_is_accurate(epsilon: f64, blur: f64) -> bool {
    blur == 0.0 || epsilon <= MAX_DEVICE_LOOP_BLUR * blur
}

/// Returns whether the CPU should solve between grids in f64 from the start. Separable passes take little of
/// the time, so f64 is cheap there, and the iterations' acceleration fails near f32's rounding error.
/// `blur_over_epsilon` is the ε above which most pairs hold mass, divided by the problem's ε.
pub(crate) fn grids_need_f64(blur_over_epsilon: f64, tolerance: f64) -> bool {
    f64::from(f32::EPSILON) * blur_over_epsilon > MAX_GRID_ROUNDING * tolerance
}

/// Returns whether the GPU of `profile`, rather than the CPU, should run the passes that a certificate needs
/// in more than f32 precision. The CPU is better for short passes, which it finishes before the GPU's kernels
/// compile, for a cost matrix, which it reads in place, and for grids, which it handles one axis at a time.
pub(crate) fn prefers_precise_passes(shape: Shape, profile: DeviceProfile) -> bool {
    shape.dimension.is_some()
        && shape.grids.is_none()
        && shape.work() as f64 / profile.rate >= profile.latency
}

/// Returns whether the CPU should precompute the cost matrix of high-dimensional clouds of this `shape`, and
/// solve on that matrix.
pub(crate) fn stores_wide_costs(shape: Shape) -> bool {
    shape.dimension.is_some_and(|dimension| {
        let coordinates = (shape.lens[0] + shape.lens[1]) * dimension;
        dimension >= MIN_WIDE_DIMENSION && shape.pairs() <= MAX_COSTS_PER_COORDINATE * coordinates
    })
}

/// Returns whether the CPU's f64 kernels read an f32 cost matrix of `rows` × `columns` in place, rather than
/// from a packed copy.
pub(crate) fn reads_costs_in_place([rows, columns]: [usize; 2]) -> bool {
    rows.saturating_mul(columns) >= MIN_IN_PLACE_PAIRS
}

//! How the passes over one problem's pairs run on one device.

use super::path::{Path, Paths};
use super::profile::DeviceProfile;
use super::shape::Shape;

/// With fewer points on a side, truncation does not repay its preparation.
const MIN_TRUNCATED_POINTS: usize = 128;
/// Passes are truncated only at an ε under this many times the one that blurs the costs. Past that, most pairs count.
const MAX_TRUNCATED_BLUR: f64 = 2.0;
/// With fewer pairs, sorting the points and searching for tiles to skip costs more than it saves.
const MIN_SORTED_PAIRS: usize = 1 << 19;
/// An axis's table has the square of its length in entries. Grids with a longer axis are solved as point clouds.
const LONGEST_AXIS: usize = 2_048;
/// A GPU screens and samples only if a dense pass takes this many round trips, which is about the time of ten inexact steps.
const MIN_SCREENED_ROUND_TRIPS: f64 = 5.0;
/// Matrix units hand their products over through workgroup memory, which takes as long as this many multiply-adds.
pub(crate) const MIN_MATRIX_UNIT_DIMENSION: usize = 16;
/// Past this many times the ε that blurs the costs, f32 potentials lose the value's digits to ε log(weight). Such a solve
/// takes an iteration or two, so the host keeps it.
const MAX_DEVICE_LOOP_BLUR: f64 = 100.0;
/// Between grids, f32 serves while its rounding of the costs is under this share of the tolerance.
const MAX_GRID_ROUNDING: f64 = 0.05;
/// Under this many coordinates, a pass over the points is about as fast as one over their stored costs.
const MIN_WIDE_DIMENSION: usize = 96;
/// The most costs that are stored for each coordinate of the input, so that memory stays linear.
const MAX_COSTS_PER_COORDINATE: usize = 2;
/// A cost matrix with fewer entries is faster to copy than to read where it is.
const MIN_IN_PLACE_PAIRS: usize = 1 << 22;

/// The paths that are open to one problem's passes on one device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Strategy {
    pub shape: Shape,
    pub profile: DeviceProfile,
    pub paths: Paths,
    /// The pairs that take as long as a pass through a fast Gauss transform, if passes go that way.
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
            // Every cost is stored, once for each side.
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

    /// Whether passes make use of their truncation tolerance.
    pub fn truncates(&self) -> bool {
        self.allows(Path::TileSearch) || self.allows(Path::Screening)
    }

    /// Whether the points are sorted along a k-d tree, so that tiles are compact in space.
    pub fn sorts(&self) -> bool {
        self.truncates() && self.shape.dimension.is_some() && self.shape.pairs() >= MIN_SORTED_PAIRS
    }
}

/// Whether enough pairs are negligible, and the sides long enough, to look for them. `epsilon_over_blur` is ε over the one
/// from which most pairs count.
pub(crate) fn truncation_pays(lens: [usize; 2], epsilon_over_blur: impl FnOnce() -> f64) -> bool {
    lens.iter().all(|&len| len >= MIN_TRUNCATED_POINTS) && epsilon_over_blur() < MAX_TRUNCATED_BLUR
}

/// Whether iterations in f32 resolve the value at `epsilon`. Most pairs count from the ε `blur` on, and that is 0 if a
/// sample of the costs had no spread.
pub(crate) fn device_loop_is_accurate(epsilon: f64, blur: f64) -> bool {
    blur == 0.0 || epsilon <= MAX_DEVICE_LOOP_BLUR * blur
}

/// Whether the CPU solves between grids in f64 from the start. Its passes there take little of the time, and near the floor of f32 the
/// iterations' acceleration fails. `blur_over_epsilon` is the ε from which most pairs count over the problem's own.
pub(crate) fn grids_need_f64(blur_over_epsilon: f64, tolerance: f64) -> bool {
    f64::from(f32::EPSILON) * blur_over_epsilon > MAX_GRID_ROUNDING * tolerance
}

/// Whether a GPU takes a certificate's passes beyond f32. The CPU has shorter ones done before their kernels are compiled,
/// reads a cost matrix where it is, and goes between grids one axis at a time.
pub(crate) fn precise_passes_pay(shape: Shape, profile: DeviceProfile) -> bool {
    shape.dimension.is_some()
        && shape.grids.is_none()
        && shape.work() as f64 / profile.rate >= profile.latency
}

/// Whether the CPU computes the costs of these clouds once, and solves on that matrix.
pub(crate) fn stores_wide_costs(shape: Shape) -> bool {
    shape.dimension.is_some_and(|dimension| {
        let coordinates = (shape.lens[0] + shape.lens[1]) * dimension;
        dimension >= MIN_WIDE_DIMENSION && shape.pairs() <= MAX_COSTS_PER_COORDINATE * coordinates
    })
}

/// Whether the CPU's kernels in f64 read a cost matrix of f32 where it is, with no packed copy.
pub(crate) fn reads_costs_in_place([rows, columns]: [usize; 2]) -> bool {
    rows.saturating_mul(columns) >= MIN_IN_PLACE_PAIRS
}

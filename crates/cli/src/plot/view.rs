//! Chooses the orthographic projection from the data's space to the plane of a plot.

use std::path::is_separator;

use ferrot::nalgebra::DMatrix;
use ferrot::{Grid, Matrix};
use ferrot_io::Provenance;

use crate::output::printable;

/// The most points sampled from each cloud to estimate its widest directions for a plot. They only choose the
/// viewpoint, so they need not be accurate.
const AXES_SAMPLE: usize = 500;
/// The number of subspace iterations used to estimate the two principal axes, onto which a plot projects
/// points of more than three dimensions.
const AXES_ITERATIONS: usize = 40;
/// The camera's azimuth in a plot of 3-D points: its rotation about the vertical axis, in degrees, from a
/// face-on view.
const AZIMUTH: f64 = 25.0;
/// The camera's elevation above the horizontal plane in a plot of 3-D points, in degrees.
const ELEVATION: f64 = 15.0;
const MAX_NAME_CHARACTERS: usize = 20;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Axis {
    X,
    Y,
    Z,
}

/// An orthographic projection from the data's space to the plane of the plot.
pub struct View {
    /// The unit vectors in the data's space that point right and up in the plot. For 1-D data the second is
    /// zero.
    directions: [Vec<f64>; 2],
    pub kind: ViewKind,
}

/// The kind of data that a plot's projection shows, which decides whether it gets axis ticks or a scale bar.
pub enum ViewKind {
    /// 1-D or 2-D points, plotted along their own axes. Holds the name of each axis.
    Flat(Vec<String>),
    /// 3-D points, plotted from an oblique viewpoint. Holds the names of the three axes.
    Solid(Vec<String>),
    /// Points in more than three dimensions, projected onto their first two principal axes.
    Principal,
    /// A grid, drawn as an image. `across` and `down` are the indices of the grid axes that run horizontally
    /// and vertically, and `is_flipped` means that the vertical one runs upwards.
    Image {
        across: usize,
        down: usize,
        is_flipped: bool,
        /// The suffix of the scale bar's label: `" mm"` for a NIfTI volume, and otherwise empty.
        length_unit: &'static str,
    },
}

/// Returns an input's file name without its folders, keeping any `:KEY` suffix.
pub fn file_name(origin: &Provenance) -> String {
    let path = origin.path.to_string_lossy();
    // The KEY of `FILE:KEY` may contain slashes, so folders are looked for only before the last colon. The
    // colon of a Windows drive, as in `C:` or `\\?\C:`, does not start a key.
    let drive_end = if path.starts_with(r"\\?\") { 5 } else { 1 };
    let file_end = path.rfind(':').filter(|&at| at > drive_end).unwrap_or(path.len());
    let start = path[..file_end].trim_end_matches(is_separator).rfind(is_separator).map_or(0, |at| at + 1);
    path[start..].into()
}

/// Returns up to `max_count` increasing indices from `0..len`, by deterministic stratified sampling: one
/// pseudo-random index from each equal interval. A fixed stride would draw moiré patterns on a lattice.
pub fn sample(len: usize, max_count: usize) -> impl Iterator<Item = usize> + Clone {
    let count = len.min(max_count);
    (0..count).map(move |k| {
        let (start, end) = (k * len / count, (k + 1) * len / count);
        let mixed = (k as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        start + ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 33) as usize % (end - start)
    })
}

fn unit(dimension: usize, axis: usize, sign: f64) -> Vec<f64> {
    (0..dimension).map(|k| if k == axis { sign } else { 0.0 }).collect()
}

impl View {
    /// Returns the projection that plots `grid` as an image, or `None` if it has only one axis.
    ///
    /// The last axis runs right and the one before it runs down, so a stack of slices is seen from above. In
    /// a NIfTI volume, the first axis runs right and the second runs up.
    pub fn of_grid(grid: &Grid, origin: &Provenance) -> Option<Self> {
        let dimension = grid.shape().len();
        let is_flipped = origin.format == "NIfTI";
        let length_unit = if is_flipped { " mm" } else { "" };
        let (across, down) = if is_flipped { (0, 1) } else { (dimension - 1, dimension.checked_sub(2)?) };
        let directions =
            [unit(dimension, across, 1.0), unit(dimension, down, if is_flipped { 1.0 } else { -1.0 })];
        (dimension > 1)
            .then_some(Self { directions, kind: ViewKind::Image { across, down, is_flipped, length_unit } })
    }

    /// Returns one projection onto the plot's plane for all of `clouds`, which have the same dimension.
    /// `origin` is the first cloud's file, which supplies the axis names and the default for `up`, the
    /// vertical axis of 3-D points.
    pub fn of_clouds(clouds: &[&Matrix], origin: &Provenance, up: Option<Axis>) -> Self {
        let dimension = clouds[0].ncols();
        let name = |axis: usize| match origin.names.get(axis).filter(|name| !name.is_empty()) {
            Some(name) => printable(name, MAX_NAME_CHARACTERS),
            None => ["x", "y", "z"][axis].into(),
        };
        let names = || (0..dimension).map(name).collect();
        let rows: Vec<&[f64]> = clouds
            .iter()
            .flat_map(|cloud| sample(cloud.nrows(), AXES_SAMPLE).map(|i| cloud.row(i)))
            .collect();
        let mut centred = DMatrix::from_fn(rows.len(), dimension, |i, k| rows[i][k]);
        let mean = centred.row_mean();
        centred.row_iter_mut().for_each(|mut row| row -= &mean);
        centred /= centred.amax().max(f64::MIN_POSITIVE);
        match dimension {
            1 | 2 => Self {
                directions: [0, 1].map(|axis| unit(dimension, axis, 1.0)),
                kind: ViewKind::Flat(names()),
            },
            3 => {
                let up = up.unwrap_or(if origin.format == "STL" { Axis::Z } else { Axis::Y }) as usize;
                Self { directions: upright_directions(&centred, up), kind: ViewKind::Solid(names()) }
            }
            _ => Self { directions: principal_axes(&centred), kind: ViewKind::Principal },
        }
    }

    /// Returns the `[right, up]` coordinates of `point` in the plane of the plot, in the data's units.
    pub fn project(&self, point: &[f64]) -> [f64; 2] {
        self.directions.each_ref().map(|direction| direction.iter().zip(point).map(|(x, y)| x * y).sum())
    }
}

/// Returns the right and up directions of an oblique view of the 3-D points `centred` (one per row). The axis
/// with index `up` stays vertical, and of the other two, one that is clearly wider runs across the picture.
fn upright_directions(centred: &DMatrix<f64>, up: usize) -> [Vec<f64>; 2] {
    // With `across` pointing right and `towards` pointing at the viewer, the three axes are right-handed.
    let (towards, across) = ((up + 1) % 3, (up + 2) % 3);
    let is_deep = centred.column(towards).norm() > 1.2 * centred.column(across).norm();
    let (azimuth, elevation) =
        (if is_deep { 90.0 - AZIMUTH } else { AZIMUTH }.to_radians(), ELEVATION.to_radians());
    let mut directions = [vec![0.0; 3], vec![0.0; 3]];
    (directions[0][across], directions[0][towards]) = (azimuth.cos(), -azimuth.sin());
    (directions[1][across], directions[1][towards]) =
        (-elevation.sin() * azimuth.sin(), -elevation.sin() * azimuth.cos());
    directions[1][up] = elevation.cos();
    directions
}

/// Returns the first two principal axes of the points `centred` (one per row), by subspace iteration on their
/// covariance. The starting vectors have no zero entry, so no coordinate axis is orthogonal to them.
fn principal_axes(centred: &DMatrix<f64>) -> [Vec<f64>; 2] {
    let mut axes =
        DMatrix::from_fn(centred.ncols(), 2, |k, axis| ((k + 1) as f64 * (axis as f64 + 0.7)).sin());
    for _ in 0..AXES_ITERATIONS {
        axes = (centred.tr_mul(&(centred * &axes)) + 1e-9 * axes).qr().q();
    }
    [0, 1].map(|axis| axes.column(axis).iter().copied().collect())
}

//! From where points are seen.

use std::path::is_separator;

use ferrot::nalgebra::DMatrix;
use ferrot::{Grid, Matrix};
use ferrot_io::Origin;

use crate::output::printable;

/// The points of each cloud, and the subspace iterations, that find the principal axes. They only choose a view.
const AXES_SAMPLE: usize = 500;
const AXES_ITERATIONS: usize = 40;
/// In degrees: how far 3-D points are turned from facing the eye, and how far the eye is above them.
const TURN: f64 = 25.0;
const ELEVATION: f64 = 15.0;
const MAX_NAME_CHARACTERS: usize = 20;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Axis {
    X,
    Y,
    Z,
}

/// An orthographic projection.
pub struct View {
    /// The directions, in the data's space, that point right and up.
    directions: [Vec<f64>; 2],
    pub kind: ViewKind,
}

pub enum ViewKind {
    /// The picture's axes are the data's. It has a name for each that the data has.
    Flat(Vec<String>),
    /// With the three axes' names.
    Solid(Vec<String>),
    Principal,
    /// Of a grid, with its axes that run across and down the picture, and whether the second in fact runs up.
    Image {
        across: usize,
        down: usize,
        is_flipped: bool,
        /// What follows a length, if the file gives its unit.
        length_unit: &'static str,
    },
}

/// The name of the file, without its folders.
pub fn file_name(origin: &Origin) -> String {
    let path = origin.path.to_string_lossy();
    // A key may have slashes of its own. A drive's colon, as in `C:` or `\\?\C:`, starts no key.
    let drive_end = if path.starts_with(r"\\?\") { 5 } else { 1 };
    let file_end = path.rfind(':').filter(|&at| at > drive_end).unwrap_or(path.len());
    let start = path[..file_end].trim_end_matches(is_separator).rfind(is_separator).map_or(0, |at| at + 1);
    path[start..].into()
}

/// Up to `most` of `0..len`, in order. Each is at a random place in its stretch, as even steps would draw a lattice's moiré.
pub fn sample(len: usize, most: usize) -> impl Iterator<Item = usize> + Clone {
    let count = len.min(most);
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
    /// An image's rows go down, and a stack is seen from its top. NIfTI's first axis goes across and its second up.
    pub fn of_grid(grid: &Grid, origin: &Origin) -> Option<Self> {
        let dimension = grid.shape().len();
        let is_flipped = origin.format == "NIfTI";
        let length_unit = if is_flipped { " mm" } else { "" };
        let (across, down) = if is_flipped { (0, 1) } else { (dimension - 1, dimension.checked_sub(2)?) };
        let directions =
            [unit(dimension, across, 1.0), unit(dimension, down, if is_flipped { 1.0 } else { -1.0 })];
        (dimension > 1)
            .then_some(Self { directions, kind: ViewKind::Image { across, down, is_flipped, length_unit } })
    }

    /// For clouds in one space, the first of which is from `origin`.
    pub fn of_clouds(clouds: &[&Matrix], origin: &Origin, up: Option<Axis>) -> Self {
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
                Self { directions: upright(&centred, up), kind: ViewKind::Solid(names()) }
            }
            _ => Self { directions: principal(&centred), kind: ViewKind::Principal },
        }
    }

    /// How far right and up a point is seen, in the data's units.
    pub fn project(&self, point: &[f64]) -> [f64; 2] {
        self.directions.each_ref().map(|direction| direction.iter().zip(point).map(|(x, y)| x * y).sum())
    }
}

/// Keeps the axis `up` upright, and runs the wider of the other two across the picture.
fn upright(centred: &DMatrix<f64>, up: usize) -> [Vec<f64>; 2] {
    // With these across and towards the eye, the axes are right-handed.
    let (towards, across) = ((up + 1) % 3, (up + 2) % 3);
    let is_deep = centred.column(towards).norm() > 1.2 * centred.column(across).norm();
    let (turn, elevation) = (if is_deep { 90.0 - TURN } else { TURN }.to_radians(), ELEVATION.to_radians());
    let mut directions = [vec![0.0; 3], vec![0.0; 3]];
    (directions[0][across], directions[0][towards]) = (turn.cos(), -turn.sin());
    (directions[1][across], directions[1][towards]) =
        (-elevation.sin() * turn.sin(), -elevation.sin() * turn.cos());
    directions[1][up] = elevation.cos();
    directions
}

/// By subspace iteration, from a start that no axis is orthogonal to.
fn principal(centred: &DMatrix<f64>) -> [Vec<f64>; 2] {
    let mut axes =
        DMatrix::from_fn(centred.ncols(), 2, |k, axis| ((k + 1) as f64 * (axis as f64 + 0.7)).sin());
    for _ in 0..AXES_ITERATIONS {
        axes = (centred.tr_mul(&(centred * &axes)) + 1e-9 * axes).qr().q();
    }
    [0, 1].map(|axis| axes.column(axis).iter().copied().collect())
}

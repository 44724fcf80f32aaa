//! The position and orientation of a volume in a medical scanner's coordinates, as NIfTI files state them.

use ferrot::nalgebra::{Matrix3, Vector3};

use ferrot::Matrix;
use ferrot::Measure;
use ferrot::Result;

/// The largest difference, in millimetres per coordinate, at which two grids' origins count as equal. It
/// allows for the rounding of headers stored in f32.
const ORIGIN_TOLERANCE: f64 = 1e-4;
/// The largest difference per component at which two grids' unit axis vectors count as equal, and the
/// tolerance on their orthogonality. It allows for the rounding of headers stored in f32.
const DIRECTION_TOLERANCE: f64 = 1e-6;

/// The position and orientation of a grid in a scanner's coordinates: the position of its first cell in
/// millimetres, followed by the unit vector along each of its three axes.
pub type Placement = [[f64; 3]; 4];

/// The placement assumed for a grid whose file states none: at the origin, and aligned with the axes.
const IDENTITY_PLACEMENT: Placement = [[0.0; 3], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];

/// Returns the matrix whose columns are the unit vectors along the grid's axes.
fn directions(placement: &Placement) -> Matrix3<f64> {
    Matrix3::from_fn(|row, column| placement[1 + column][row])
}

/// Whether all the volumes have the same origin and the same orthogonal axes. If so, distances in grid
/// coordinates equal those in the scanner's coordinates, so the volumes can be solved as grids. `None` stands
/// for the identity placement.
pub fn share_a_grid(placements: &[Option<Placement>]) -> bool {
    let mut all = placements.iter().map(|own| own.unwrap_or(IDENTITY_PLACEMENT));
    let Some(first) = all.next() else { return true };
    let axes = directions(&first);
    (axes.transpose() * axes - Matrix3::identity()).amax() <= DIRECTION_TOLERANCE
        && all.all(|other| {
            (Vector3::from(other[0]) - Vector3::from(first[0])).amax() <= ORIGIN_TOLERANCE
                && (directions(&other) - axes).amax() <= DIRECTION_TOLERANCE
        })
}

/// Converts a measure on a grid to a 3-D point cloud in the scanner's coordinates, with one point per cell
/// and the same weights.
pub(super) fn to_scanner_frame(measure: &Measure, placement: &Placement) -> Result<Measure> {
    let (cells, [origin, axes @ ..]) = (measure.points(), placement);
    let coordinate = |i: usize, k: usize| {
        origin[k] + cells.row(i).iter().zip(axes).map(|(x, axis)| x * axis[k]).sum::<f64>()
    };
    Measure::new(Matrix::from_fn(cells.nrows(), 3, coordinate), measure.weights())
}

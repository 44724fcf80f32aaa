//! Where a volume lies in its scanner's frame.

use ferrot::nalgebra::{Matrix3, Vector3};

use ferrot::Matrix;
use ferrot::Measure;
use ferrot::Result;

/// Origins this close in millimetres, and directions this close, differ by the rounding of f32.
const ORIGIN_ROUNDING: f64 = 1e-4;
const DIRECTION_ROUNDING: f64 = 1e-6;

/// The first cell's place, and then the unit vector along each of the grid's three axes.
pub type Placement = [[f64; 3]; 4];

/// That of a grid whose file states none.
const UNPLACED: Placement = [[0.0; 3], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];

fn directions(placement: &Placement) -> Matrix3<f64> {
    Matrix3::from_fn(|row, column| placement[1 + column][row])
}

/// Whether the distances between the cells of these grids are the same along their own axes as in the scanner's frame.
/// They are if all have one placement, with no shear.
pub fn share_a_grid(placements: &[Option<Placement>]) -> bool {
    let mut all = placements.iter().map(|own| own.unwrap_or(UNPLACED));
    let Some(first) = all.next() else { return true };
    let axes = directions(&first);
    (axes.transpose() * axes - Matrix3::identity()).amax() <= DIRECTION_ROUNDING
        && all.all(|other| {
            (Vector3::from(other[0]) - Vector3::from(first[0])).amax() <= ORIGIN_ROUNDING
                && (directions(&other) - axes).amax() <= DIRECTION_ROUNDING
        })
}

/// The cells of a measure on a grid, as a cloud in the scanner's frame.
pub(super) fn placed(measure: &Measure, placement: &Placement) -> Result<Measure> {
    let (cells, [origin, axes @ ..]) = (measure.points(), placement);
    let coordinate = |i: usize, k: usize| {
        origin[k] + cells.row(i).iter().zip(axes).map(|(x, axis)| x * axis[k]).sum::<f64>()
    };
    Measure::new(Matrix::from_fn(cells.nrows(), 3, coordinate), measure.weights())
}

//! Rasterises weighted particles onto a grid, by multilinear (cloud-in-cell) deposition.

use ferrot::{Grid, Matrix};
use ferrot_io::Input;

/// Returns the grid of the two inputs if both are on the same one, and otherwise `None`.
pub fn common_grid([a, b]: &[Input; 2]) -> Option<&Grid> {
    a.measure.grid().filter(|&grid| Some(grid) == b.measure.grid())
}

/// Returns row-major weights on `grid`, made by splitting each particle's mass among the 2^d grid points
/// around its position, with multilinear interpolation weights.
pub fn spread_onto(grid: &Grid, positions: &Matrix, masses: &[f64]) -> Vec<f64> {
    let mut weights = vec![0.0; grid.shape().iter().product()];
    for (i, &mass) in masses.iter().enumerate() {
        for corner in 0..1 << grid.shape().len() {
            let (mut cell, mut share) = (0, mass);
            for (k, (&len, step)) in grid.shape().iter().zip(grid.spacing()).enumerate() {
                let (place, upper) = ((positions[(i, k)] / step).max(0.0), corner >> k & 1);
                cell = cell * len + (place as usize + upper).min(len - 1);
                share *= if upper == 1 { place.fract() } else { 1.0 - place.fract() };
            }
            weights[cell] += share;
        }
    }
    weights
}

/// Returns `weights` smoothed by the binomial filter (1, 2, 1) / 4 along each axis of `grid`. This removes
/// the moiré pattern that appears when particles that started on a lattice are deposited on the grid.
pub fn without_moire(grid: &Grid, mut weights: Vec<f64>) -> Vec<f64> {
    for (axis, &len) in grid.shape().iter().enumerate() {
        let stride: usize = grid.shape()[axis + 1..].iter().product();
        let average = |cell: usize| {
            let place = cell / stride % len;
            let (before, after) =
                (cell - stride * usize::from(place > 0), cell + stride * usize::from(place + 1 < len));
            (weights[before] + 2.0 * weights[cell] + weights[after]) / 4.0
        };
        weights = (0..weights.len()).map(average).collect();
    }
    weights
}

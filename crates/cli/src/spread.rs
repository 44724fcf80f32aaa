//! Particles as weights on a grid.

use ferrot::{Grid, Matrix};
use ferrot_io::Input;

/// The grid that both inputs are on, if there is one.
pub fn common_grid([a, b]: &[Input; 2]) -> Option<&Grid> {
    a.measure.grid().filter(|&grid| Some(grid) == b.measure.grid())
}

/// Shares each particle's mass among the corners of its cell, linearly.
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

/// Averages each cell with its neighbours by 1, 2, 1 along each axis. Particles that left a lattice beat against the grid.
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

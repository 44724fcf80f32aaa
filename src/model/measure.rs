//! Weighted point clouds.

use std::sync::Arc;

use super::grid::Grid;
use crate::error::{Result, check_each, check_len, invalid};
use crate::numeric::{Matrix, Real, widen};

/// Masses this close, relatively, are taken to differ by rounding alone.
pub(crate) const MASS_ROUNDING: f64 = 1e-5;

/// A positive measure: points, one per row, with a weight each. Cheap to clone.
///
/// ```
/// use ferrot::Measure;
///
/// let counts = Measure::new([[0.0, 0.0], [1.0, 0.5]], [120.0, 30.0])?;
/// assert_eq!(counts.mass(), 150.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Measure {
    pub(super) points: Matrix,
    pub(super) weights: Arc<[f64]>,
    pub(super) grid: Option<Grid>,
}

impl Measure {
    /// Weights are used as given, never normalised. Some may be 0, but not all.
    pub fn new(points: impl Into<Matrix>, weights: impl IntoIterator<Item: Real>) -> Result<Self> {
        let points = points.into().widened();
        points.check_not_empty("points")?;
        points.check("points", "finite", f64::is_finite)?;
        let weights = checked_weights("weights", weights, points.nrows())?;
        Ok(Self { points, weights, grid: None })
    }

    /// Gives each of the `n` points the weight `1/n`.
    pub fn uniform(points: impl Into<Matrix>) -> Result<Self> {
        let points = points.into();
        points.check_not_empty("points")?;
        let n = points.nrows();
        Self::new(points, vec![1.0 / n as f64; n])
    }

    /// An image or a volume: a weight for each cell, in row-major order.
    pub fn on_grid(grid: &Grid, weights: impl IntoIterator<Item: Real>) -> Result<Self> {
        Ok(Self { grid: Some(grid.clone()), ..Self::new(grid.points(), weights)? })
    }

    /// Other weights on the same points or grid.
    pub fn with_weights(&self, weights: impl IntoIterator<Item: Real>) -> Result<Self> {
        Ok(Self { weights: checked_weights("weights", weights, self.weights.len())?, ..self.clone() })
    }

    /// The grid, if the measure was made on one.
    pub fn grid(&self) -> Option<&Grid> {
        self.grid.as_ref()
    }

    /// The points, one per row.
    pub fn points(&self) -> &Matrix {
        &self.points
    }

    /// The weight of each point.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The sum of the weights.
    pub fn mass(&self) -> f64 {
        self.weights.iter().sum()
    }
}

pub(crate) fn check_weights(argument: &'static str, weights: &[f64]) -> Result<()> {
    check_each(argument, weights, "finite and not negative", |w| w >= 0.0 && w.is_finite())
}

pub(crate) fn checked_weights(
    argument: &'static str,
    weights: impl IntoIterator<Item: Real>,
    points: usize,
) -> Result<Arc<[f64]>> {
    let weights = widen(weights);
    check_len(argument, weights.len(), points)?;
    check_weights(argument, &weights)?;
    let mass: f64 = weights.iter().sum();
    if mass == 0.0 {
        return Err(invalid(argument, "all are 0, so there is no mass"));
    }
    // The objective holds the product of the two masses.
    if !(1e-150..=1e150).contains(&mass) {
        return Err(invalid(argument, format!("the total mass is {mass:e}, outside 1e-150 to 1e150")));
    }
    Ok(weights.into())
}

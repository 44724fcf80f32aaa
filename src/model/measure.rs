//! Weighted point clouds.

use std::sync::Arc;

use super::grid::Grid;
use crate::error::{Result, check_each, check_len, invalid};
use crate::numeric::{Matrix, Real, widen};

/// The relative difference up to which two total masses count as equal, differing only by rounding.
pub(crate) const MASS_ROUNDING: f64 = 1e-5;

/// A positive discrete measure: points, one per row, each with a weight. Clones share the data, so they are
/// cheap.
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
    /// Creates a measure from `points`, one per row, and a weight for each. The weights are used as given,
    /// never normalised. Some may be 0, but not all.
    ///
    /// Fails if there are no points, a coordinate is not finite, the numbers of weights and points differ, a
    /// weight is negative or not finite, or the total mass is outside 10⁻¹⁵⁰ to 10¹⁵⁰.
    ///
    /// ```
    /// use ferrot::Measure;
    ///
    /// let measure = Measure::new([[0.0, 0.0], [1.0, 0.5]], [2.0, 0.0])?;
    /// assert_eq!(measure.points().row(1), [1.0, 0.5]);
    /// assert_eq!(measure.weights(), [2.0, 0.0]);
    /// assert!(Measure::new([[0.0]], [-1.0]).is_err());
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn new(points: impl Into<Matrix>, weights: impl IntoIterator<Item: Real>) -> Result<Self> {
        let points = points.into().widened();
        points.check_not_empty("points")?;
        points.check("points", "finite", f64::is_finite)?;
        let weights = checked_weights("weights", weights, points.nrows())?;
        Ok(Self { points, weights, grid: None })
    }

    /// Creates a probability measure that gives each of the `n` points, one per row, the weight `1/n`.
    ///
    /// Fails if there are no points, or a coordinate is not finite.
    ///
    /// ```
    /// let measure = ferrot::Measure::uniform([[0.0], [1.0], [2.0], [3.0]])?;
    /// assert_eq!(measure.weights(), [0.25; 4]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn uniform(points: impl Into<Matrix>) -> Result<Self> {
        let points = points.into();
        points.check_not_empty("points")?;
        let n = points.nrows();
        Self::new(points, vec![1.0 / n as f64; n])
    }

    /// Creates a measure on the cells of `grid`, such as an image or a volume, from one weight for each cell
    /// in row-major order.
    ///
    /// Fails if the weights break the rules of [`Measure::new`].
    ///
    /// ```
    /// use ferrot::{Grid, Measure};
    ///
    /// let grid = Grid::new(&[2, 2])?;
    /// let image = Measure::on_grid(&grid, [1.0, 0.0, 0.0, 3.0])?;
    /// assert_eq!((image.mass(), image.grid()), (4.0, Some(&grid)));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn on_grid(grid: &Grid, weights: impl IntoIterator<Item: Real>) -> Result<Self> {
        Ok(Self { grid: Some(grid.clone()), ..Self::new(grid.points(), weights)? })
    }

    /// Returns a measure with new `weights` on this measure's points or grid.
    ///
    /// Fails if the weights break the rules of [`Measure::new`].
    ///
    /// ```
    /// let uniform = ferrot::Measure::uniform([[0.0], [1.0]])?;
    /// let counts = uniform.with_weights([3.0, 1.0])?;
    /// assert_eq!((counts.mass(), counts.points()), (4.0, uniform.points()));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn with_weights(&self, weights: impl IntoIterator<Item: Real>) -> Result<Self> {
        Ok(Self { weights: checked_weights("weights", weights, self.weights.len())?, ..self.clone() })
    }

    /// Returns the grid of a measure made by [`Measure::on_grid`], or `None` for a point cloud.
    pub fn grid(&self) -> Option<&Grid> {
        self.grid.as_ref()
    }

    /// Returns the points, one per row.
    pub fn points(&self) -> &Matrix {
        &self.points
    }

    /// Returns the weight of each point.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// Returns the total mass: the sum of the weights.
    pub fn mass(&self) -> f64 {
        self.weights.iter().sum()
    }
}

pub(crate) fn check_weights(argument: &'static str, weights: &[f64]) -> Result<()> {
    check_each(argument, weights, "finite and not negative", |w| w >= 0.0 && w.is_finite())
}

/// Converts `weights` to f64, and checks that there are `points` of them, that each is finite and not
/// negative, and that their total is positive and in range. `argument` names them in the error.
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
        return Err(invalid(argument, "all are 0, so there is no mass; at least one must be positive"));
    }
    // The objective contains the product of the two sides' masses, which must not overflow or underflow f64.
    if !(1e-150..=1e150).contains(&mass) {
        return Err(invalid(
            argument,
            format!("the total mass is {mass:e}, outside 1e-150 to 1e150; rescale the weights"),
        ));
    }
    Ok(weights.into())
}

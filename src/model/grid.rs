//! Regular grids: the supports of images and volumes.

use crate::error::{Result, check_positive, invalid};
use crate::numeric::Matrix;

/// The most cells that a grid may have. A measure stores the cells' coordinates in f64, which at this limit
/// take 256 MiB per axis.
const MAX_CELLS: usize = 1 << 25;

/// A regular grid in one to three dimensions, whose first cell is at the origin.
///
/// Cells are in row-major order, and coordinate `k` runs along axis `k`, so an image's coordinates are (row,
/// column). Between two measures on grids of N cells in d dimensions, the squared Euclidean cost separates by
/// axis, and a Sinkhorn iteration takes O(N^(1 + 1/d)) time instead of O(N²).
///
/// ```
/// use ferrot::{Grid, Measure};
///
/// let image = Measure::on_grid(&Grid::new(&[2, 3])?, [0.0, 1.0, 0.0, 1.0, 2.0, 1.0])?;
/// assert_eq!(image.points().row(5), [0.5, 1.0]);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    shape: Vec<usize>,
    spacing: Vec<f64>,
}

impl Grid {
    /// Creates a grid with `shape[k]` cells along axis `k`. The cells are square, and are spaced so that the
    /// longest axis runs from 0 to 1.
    ///
    /// Fails unless the shape has 1 to 3 axes and 1 to 2²⁵ cells in total.
    ///
    /// ```
    /// let grid = ferrot::Grid::new(&[3, 5])?;
    /// assert_eq!(grid.shape(), [3, 5]);
    /// assert_eq!(grid.spacing(), [0.25, 0.25]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn new(shape: &[usize]) -> Result<Self> {
        let cells = shape.iter().fold(1usize, |cells, &len| cells.saturating_mul(len));
        if !(1..=3).contains(&shape.len()) || !(1..=MAX_CELLS).contains(&cells) {
            return Err(invalid(
                "grid",
                format!("the shape {shape:?} must have 1 to 3 axes and 1 to {MAX_CELLS} cells"),
            ));
        }
        let longest = shape.iter().fold(2, |longest, &len| len.max(longest));
        Ok(Self { shape: shape.to_vec(), spacing: vec![1.0 / (longest - 1) as f64; shape.len()] })
    }

    /// Sets the distance between neighbouring cells along each axis.
    ///
    /// Fails unless `spacing` has one positive, finite number for each axis.
    ///
    /// ```
    /// use ferrot::{Grid, Measure};
    ///
    /// let grid = Grid::new(&[2, 2])?.with_spacing(&[3.0, 0.5])?;
    /// assert_eq!(Measure::on_grid(&grid, [1.0; 4])?.points().row(3), [3.0, 0.5]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn with_spacing(self, spacing: &[f64]) -> Result<Self> {
        let (given, axes) = (spacing.len(), self.shape.len());
        if given != axes {
            return Err(invalid(
                "spacing",
                format!("has {given} numbers for {axes} axes; give one for each axis"),
            ));
        }
        spacing.iter().try_for_each(|&step| check_positive("spacing", step))?;
        Ok(Self { spacing: spacing.to_vec(), ..self })
    }

    /// Returns the number of cells along each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// Returns the distance between neighbouring cells along each axis.
    pub fn spacing(&self) -> &[f64] {
        &self.spacing
    }

    /// Returns the next coarser grid of a multiscale solve, which has twice the spacing and keeps every other
    /// cell along each axis. An axis of even length extends one fine cell past its end, so that the coarse
    /// grid covers the fine one.
    pub(crate) fn halved(&self) -> Self {
        Self {
            shape: self.shape.iter().map(|len| len / 2 + 1).collect(),
            spacing: self.spacing.iter().map(|step| 2.0 * step).collect(),
        }
    }

    /// Transfers `masses`, one for each cell, to the grid of twice the spacing ([`halved`](Self::halved)). A
    /// fine cell that lies between two coarse cells gives half its mass to each, which preserves the centre
    /// of mass.
    pub(crate) fn halve(&self, masses: &[f64]) -> Vec<f64> {
        let mut masses = masses.to_vec();
        for (axis, &len) in self.shape.iter().enumerate() {
            let stride: usize = self.shape[axis + 1..].iter().product();
            let mut halved = vec![0.0; masses.len() / len * (len / 2 + 1)];
            for (at, line) in masses.chunks_exact(stride).enumerate() {
                let (block, k) = (at / len, at % len);
                for neighbour in [k / 2, k.div_ceil(2)] {
                    let target = &mut halved[(block * (len / 2 + 1) + neighbour) * stride..][..stride];
                    target.iter_mut().zip(line).for_each(|(total, mass)| *total += mass / 2.0);
                }
            }
            masses = halved;
        }
        masses
    }

    /// Returns the coordinates of the cells, one row for each, in row-major order of the cells.
    pub(crate) fn points(&self) -> Matrix {
        let strides: Vec<usize> = (1..=self.shape.len()).map(|k| self.shape[k..].iter().product()).collect();
        let cells = strides[0] * self.shape[0];
        Matrix::from_fn(cells, self.shape.len(), |cell, k| {
            (cell / strides[k] % self.shape[k]) as f64 * self.spacing[k]
        })
    }
}

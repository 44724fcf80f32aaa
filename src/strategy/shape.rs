//! A summary of a problem's geometry: the sizes on which the choice of method depends.

use std::fmt;

use crate::model::{EXP_WORK, Geometry, Grid, Side};
use crate::numeric::kd_order::LOW_DIMENSION;

/// The sizes and structure of a problem's geometry, from which its methods are chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shape {
    /// The numbers of points of a and of b.
    pub lens: [usize; 2],
    /// The number of coordinates of each point, or `None` for a cost matrix.
    pub dimension: Option<usize>,
    /// The sizes of the two grids, if the points are grid cells and the cost is a sum over the axes.
    /// Otherwise `None`.
    pub grids: Option<GridSizes>,
    /// Whether passes may leave out negligible pairs.
    pub may_truncate: bool,
}

/// The sizes that determine the memory and the work of a separable pass between two grids, which reduces one
/// axis at a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GridSizes {
    pub longest_axis: usize,
    /// An upper bound on the length of the intermediate arrays of a pass that reduces one grid axis at a
    /// time: the product, over the axes, of the longer of the two grids' lengths.
    pub most_cells: usize,
    /// The estimated work of a pass that reduces one grid axis at a time, in multiply-adds.
    pub work: usize,
}

impl Shape {
    pub fn new(geometry: &Geometry, grids: Option<&[Grid; 2]>, may_truncate: bool) -> Self {
        let sizes = |grids: &[Grid; 2]| {
            let longer = || grids[0].shape().iter().zip(grids[1].shape()).map(|(a, b)| *a.max(b));
            let work =
                |grid: &Grid| grid.shape().iter().product::<usize>() * grid.shape().iter().sum::<usize>();
            GridSizes {
                longest_axis: longer().max().unwrap_or(0),
                most_cells: longer().fold(1, usize::saturating_mul),
                work: grids.iter().map(work).sum(),
            }
        };
        Self {
            lens: Side::BOTH.map(|side| geometry.len(side)),
            dimension: geometry.points()[Side::A].map(|points| points.ncols()),
            grids: grids.map(sizes),
            may_truncate,
        }
    }

    pub fn pairs(&self) -> usize {
        self.lens[0].saturating_mul(self.lens[1])
    }

    /// Returns the estimated work of visiting one pair, in multiply-adds: `EXP_WORK` for the exponential,
    /// plus 1 for each coordinate.
    pub fn pair_work(&self) -> usize {
        EXP_WORK + self.dimension.unwrap_or(0)
    }

    /// Returns the estimated work of a pass with no truncation, in multiply-adds. Between grids, that pass is
    /// separable.
    pub fn work(&self) -> usize {
        self.grids.map_or_else(|| self.pairs().saturating_mul(self.pair_work()), |grids| grids.work)
    }

    /// Returns whether the geometry is point clouds with at most [`LOW_DIMENSION`] coordinates. It is `false`
    /// for a cost matrix.
    pub fn is_low_dimension(&self) -> bool {
        self.dimension.is_some_and(|dimension| dimension <= LOW_DIMENSION)
    }

    /// Returns whether the geometry is point clouds with more than [`LOW_DIMENSION`] coordinates. It is
    /// `false` for a cost matrix.
    pub fn is_high_dimension(&self) -> bool {
        self.dimension.is_some_and(|dimension| dimension > LOW_DIMENSION)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [rows, columns] = self.lens;
        match (self.dimension, self.grids) {
            (None, _) => write!(f, "a cost matrix of {rows} x {columns}"),
            (Some(dimension), None) => write!(f, "{rows} x {columns} points in {dimension}-D"),
            (Some(dimension), Some(_)) => write!(f, "grids of {rows} and {columns} cells in {dimension}-D"),
        }
    }
}

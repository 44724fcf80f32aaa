//! What a choice of method needs to know of a problem.

use std::fmt;

use crate::model::{EXP_WORK, Geometry, Grid, Side};
use crate::numeric::kd_order::LOW_DIMENSION;

/// The sizes of a problem's geometry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shape {
    /// The numbers of points of a and of b.
    pub lens: [usize; 2],
    /// `None` for a cost matrix.
    pub dimension: Option<usize>,
    /// If the points are the cells of two grids, along whose axes the cost separates.
    pub grids: Option<GridSizes>,
    /// Whether passes may leave out negligible pairs.
    pub may_truncate: bool,
}

/// The sizes of a pass that takes two grids one axis at a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GridSizes {
    pub longest_axis: usize,
    /// On its way from one grid to the other, the data may have the longer of each pair of axes.
    pub most_cells: usize,
    /// In multiply-adds.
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

    /// The multiply-adds of one pair of a pass.
    pub fn pair_work(&self) -> usize {
        EXP_WORK + self.dimension.unwrap_or(0)
    }

    /// The multiply-adds of a pass that skips nothing.
    pub fn work(&self) -> usize {
        self.grids.map_or_else(|| self.pairs().saturating_mul(self.pair_work()), |grids| grids.work)
    }

    pub fn is_low_dimension(&self) -> bool {
        self.dimension.is_some_and(|dimension| dimension <= LOW_DIMENSION)
    }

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

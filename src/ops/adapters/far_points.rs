//! Handles a few very distant points (outliers) outside the f32 kernels.
//!
//! In f32, the scores of such a point have a rounding error of many times ε. That is harmless if the plan
//! gives it no mass, but it keeps its mass under a heavy-tailed penalty, or if the other side has a point
//! near it. So its row and its column are computed by the CPU's f64 kernels, and merged into the results.
//!
//! The fast Gauss transform uses the same adapter for the points that its lattice does not cover.

use std::sync::Arc;

use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::prepared::Clouds;
use crate::ops::{
    Accuracy, Entry, Features, LOOSEST_TOLERANCE, Operators, Pass, PassHint, Prepared, Sink, Softmin,
};

/// The most points of one side that are treated as distant outliers, whose rows and columns the host computes
/// in f64. If more qualify, the farthest are chosen.
const MAX_POINTS: usize = 256;
/// A point counts as an outlier, to be computed in f64, only if its squared distance from the centre exceeds
/// this multiple of the median one, that is, if it is over ten times as distant. Without this test, a small ε
/// would make the edge of any cloud count as far.
const MIN_SQUARED_RADIUS_RATIO: f64 = 100.0;

/// The outliers of one side, which are computed apart from the other points, with the operators of the
/// geometry between them and all points of the other side.
struct FarSide {
    /// The indices of one side's outliers, which are computed separately, in ascending order.
    points: Vec<usize>,
    operators: Arc<dyn Operators>,
}

/// An adapter that computes the rows and columns of a few outlying points with separate operators, and merges
/// them into the results for the remaining points.
pub(crate) struct FarPoints {
    /// The operators of the whole geometry. Their results for the outliers, which are computed separately,
    /// are discarded.
    bulk: Arc<dyn Operators>,
    far: [Option<FarSide>; 2],
}

/// Returns the ascending indices of each side's outliers, to be computed in f64: up to [`MAX_POINTS`] points
/// that lie far outside the cloud, and whose cost to the centre has an f32 rounding error above
/// `ε · tolerance`. There are none for a cost matrix or the cosine cost.
pub(super) fn far_points(prepared: &Prepared, accuracy: Accuracy) -> [Vec<usize>; 2] {
    let (Geometry::Clouds { cost, .. }, Some(Clouds { spread, sides })) =
        (&prepared.geometry, &prepared.clouds)
    else {
        return Default::default();
    };
    let largest_cost =
        2.0 * accuracy.epsilon * accuracy.tolerance.min(LOOSEST_TOLERANCE) / f64::from(f32::EPSILON);
    sides.each_ref().map(|cloud| {
        let radii = &cloud.squared_radii;
        let costly =
            |i: usize| *cost != Cost::Cosine && cost.between(&[radii[i].sqrt()], &[0.0]) > largest_cost;
        let mut points: Vec<usize> = (0..radii.len())
            .filter(|&i| radii[i] > MIN_SQUARED_RADIUS_RATIO * spread.median_squared_radius && costly(i))
            .collect();
        points.sort_by(|&i, &j| radii[j].total_cmp(&radii[i]));
        points.truncate(MAX_POINTS);
        points.sort_unstable();
        points
    })
}

/// Merges two partial results for one row, taken over disjoint sets of columns. `softmin` and `means` are
/// updated in place to cover both sets, with the means weighted by each set's fraction of the row's mass.
pub(crate) fn merge_rows(
    epsilon: f64,
    (softmin, means): (&mut f64, &mut [f64]),
    (other, other_means): (f64, &[f64]),
) {
    let gap = if other == f64::INFINITY { other } else { (other - *softmin) / epsilon };
    *softmin = other.min(*softmin) - epsilon * (-gap.abs()).exp().ln_1p();
    for (mean, other) in means.iter_mut().zip(other_means) {
        *mean = other / (1.0 + gap.exp()) + *mean / (1.0 + (-gap).exp());
    }
}

/// One of the up to three blocks into which outliers split a pass: the ordinary points, the outliers'
/// columns, or the outliers' rows.
struct PassBlock<'a> {
    operators: &'a dyn Operators,
    /// The rows that this block of a pass covers: one side's outliers, or `None` for all rows.
    rows: Option<&'a [usize]>,
    /// The columns that this block of a pass covers: one side's outliers, or `None` for all columns.
    columns: Option<&'a [usize]>,
    bias: Vec<f64>,
}

impl PassBlock<'_> {
    fn pass<'a>(&'a self, whole: Pass<'a>) -> Pass<'a> {
        Pass { bias: &self.bias, ..whole }
    }

    fn column(&self, j: usize) -> usize {
        self.columns.map_or(j, |columns| columns[j])
    }

    fn row(&self, i: usize) -> usize {
        self.rows.map_or(i, |rows| rows[i])
    }
}

impl FarPoints {
    /// Wraps the whole geometry's operators, `bulk`, so that distant outliers are computed in f64, or returns
    /// `None` if there are none. `upload_in_f64` uploads the geometry between one side's outliers and all
    /// points of the other side.
    pub fn around(
        bulk: &Arc<dyn Operators>,
        prepared: &Prepared,
        accuracy: Accuracy,
        upload_in_f64: impl Fn(&Prepared) -> Result<Arc<dyn Operators>>,
    ) -> Result<Option<Self>> {
        Self::with_separate_points(bulk, prepared, far_points(prepared, accuracy), upload_in_f64)
    }

    /// Wraps the whole geometry's operators, `bulk`, so that the points `rows` (ascending indices, for each
    /// side) are computed separately, or returns `None` if there are none. `upload` uploads the geometry
    /// between one side's chosen points and all points of the other side.
    pub fn with_separate_points(
        bulk: &Arc<dyn Operators>,
        prepared: &Prepared,
        mut rows: [Vec<usize>; 2],
        upload: impl Fn(&Prepared) -> Result<Arc<dyn Operators>>,
    ) -> Result<Option<Self>> {
        let Geometry::Clouds { points, cost } = &prepared.geometry else { return Ok(None) };
        let far = Side::try_both(|side| {
            let rows = std::mem::take(&mut rows[side]);
            if rows.is_empty() {
                return Ok(None);
            }
            // The outliers get zero weight, so that this geometry is centred on the other side's points.
            let (mut points, mut weights, none) = (points.clone(), prepared.weights(), vec![0.0; rows.len()]);
            (points[side], weights[side]) = (points[side].select_rows(&rows), &none);
            let operators = upload(&Prepared::new(Geometry::Clouds { points, cost: *cost }, weights))?;
            Ok(Some(FarSide { points: rows, operators }))
        })?;
        Ok(far.iter().any(Option::is_some).then(|| Self { bulk: bulk.clone(), far }))
    }

    /// Splits a pass into blocks, in this order: the whole geometry with the outliers' columns masked out,
    /// those columns, and the outliers' rows. For those rows, the last block replaces the results of the
    /// others.
    fn blocks(&self, pass: Pass) -> Vec<PassBlock<'_>> {
        let mut blocks =
            vec![PassBlock { operators: &*self.bulk, rows: None, columns: None, bias: pass.bias.to_vec() }];
        if let Some(FarSide { points, operators }) = &self.far[pass.side.other()] {
            let bias = points
                .iter()
                .map(|&j| std::mem::replace(&mut blocks[0].bias[j], f64::NEG_INFINITY))
                .collect();
            blocks.push(PassBlock { operators: &**operators, rows: None, columns: Some(points), bias });
        }
        if let Some(FarSide { points, operators }) = &self.far[pass.side] {
            blocks.push(PassBlock {
                operators: &**operators,
                rows: Some(points),
                columns: None,
                bias: pass.bias.to_vec(),
            });
        }
        blocks
    }

    /// Runs a pass on each block (ordinary points, outlier columns, outlier rows) and merges the results.
    /// Returns each row's softmin and its `width` means. `mean` computes one block's means, which are then
    /// weighted by that block's fraction of the row's mass.
    fn reduce(
        &self,
        pass: Pass,
        hint: PassHint,
        width: usize,
        mean: impl Fn(&PassBlock) -> Result<Vec<f64>>,
    ) -> Result<(Softmin, Vec<f64>)> {
        let blocks = self.blocks(pass);
        let Softmin { values: mut softmin, is_sampled } =
            self.bulk.softmin_with(blocks[0].pass(pass), hint)?;
        let mut means = mean(&blocks[0])?;
        for block in &blocks[1..] {
            let own_means = mean(block)?;
            for (at, own) in block.operators.softmin(block.pass(pass))?.into_iter().enumerate() {
                let i = block.row(at);
                if block.rows.is_some() {
                    softmin[i] = f64::INFINITY;
                }
                merge_rows(
                    pass.epsilon,
                    (&mut softmin[i], &mut means[i * width..][..width]),
                    (own, &own_means[at * width..][..width]),
                );
            }
        }
        Ok((Softmin { values: softmin, is_sampled }, means))
    }

    fn select(&self, pass: Pass, sink: Sink, pick: impl Fn(&PassBlock, Sink) -> Result<()>) -> Result<()> {
        let is_far =
            |row| self.far[pass.side].as_ref().is_some_and(|far| far.points.binary_search(&row).is_ok());
        self.blocks(pass).iter().try_for_each(|block| {
            pick(block, &mut |entry| {
                if block.rows.is_none() && is_far(entry.row) {
                    return Ok(());
                }
                sink(Entry { row: block.row(entry.row), column: block.column(entry.column), ..entry })
            })
        })
    }
}

impl Operators for FarPoints {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        // The next pass masks the outliers out of the main block's columns, so the forecast of its bias gives
        // them −∞ too.
        let mut update = hint.update.cloned();
        if let Some((update, far)) = update.as_mut().zip(self.far[pass.side].as_ref()) {
            far.points.iter().for_each(|&i| update.offsets[i] = f64::NEG_INFINITY);
        }
        Ok(self.reduce(pass, PassHint { update: update.as_ref(), ..hint }, 0, |_| Ok(Vec::new()))?.0)
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.reduce(pass, PassHint::default(), 1, |block| block.operators.mean_cost(block.pass(pass)))?.1)
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let mean = |block: &PassBlock| {
            let own = Features { value: &|j, k| (features.value)(block.column(j), k), ..features };
            Ok(block.operators.average(block.pass(pass), own)?.into_vec())
        };
        let (softmin, means) = self.reduce(pass, PassHint::default(), features.count, mean)?;
        Ok(Matrix::new(softmin.values.len(), features.count, means))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.select(pass, sink, |block, sink| block.operators.best(block.pass(pass), k, sink))
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(pass, sink, |block, sink| {
            let floors =
                block.rows.map_or_else(|| floors.to_vec(), |rows| rows.iter().map(|&i| floors[i]).collect());
            block.operators.entries(block.pass(pass), &floors, sink)
        })
    }

    fn release(&self) {
        self.bulk.release();
    }
}

//! Takes a few very distant points out of the f32 kernels.
//!
//! The scores of such a point round by many ε. That is harmless if the plan gives it no mass, but it keeps
//! mass under a heavy-tailed penalty, or if the other side has a point near it. So its row and its column are
//! computed by the CPU's f64 kernels and merged in.

use std::sync::Arc;

use super::Upload;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::ops::{
    Accuracy, AffineUpdate, Entry, Features, LOOSEST_TOLERANCE, Operators, Pass, PassForecast, Sink,
};

/// The most far points of a side, each of which costs a row of f64 work on the host. The farthest are taken.
const MAX_POINTS: usize = 256;
/// A far point is over ten times as far from the centre as the median one. Without this test, a small ε would make
/// far points of the edge of any cloud.
const MIN_SQUARED_RADIUS_RATIO: f64 = 100.0;

/// The far points of one side, against all the points of the other.
struct FarSide {
    /// Ascending.
    points: Vec<usize>,
    operators: Arc<dyn Operators>,
}

pub(crate) struct FarPoints {
    /// All the points, in f32. Its results for the far ones are not used.
    bulk: Arc<dyn Operators>,
    far: [Option<FarSide>; 2],
}

/// The points of each side that are far out, and whose cost to the centre f32 rounds by over the tolerance.
pub(super) fn far_points(geometry: &Geometry, weights: [&[f64]; 2], accuracy: Accuracy) -> [Vec<usize>; 2] {
    let Geometry::Clouds { points, cost } = geometry else { return Default::default() };
    let spread = Spread::new(points, weights);
    let largest_cost =
        2.0 * accuracy.epsilon * accuracy.tolerance.min(LOOSEST_TOLERANCE) / f64::from(f32::EPSILON);
    spread.squared_radii.each_ref().map(|radii| {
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

/// Merges into a row's softmin and means over some columns those over a disjoint set of columns. The means are
/// weighted by each set's share of the row's mass.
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

/// One of the three blocks of a pass. `None` stands for all the rows, or all the columns.
struct Block<'a> {
    operators: &'a dyn Operators,
    rows: Option<&'a [usize]>,
    columns: Option<&'a [usize]>,
    bias: Vec<f64>,
}

impl Block<'_> {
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
    /// Wraps `bulk` if the geometry has far points, which go to `upload_in_f64`.
    pub fn around(
        bulk: Arc<dyn Operators>,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
        upload_in_f64: Upload,
    ) -> Result<Arc<dyn Operators>> {
        let Geometry::Clouds { points, cost } = geometry else { return Ok(bulk) };
        let mut rows = far_points(geometry, weights, accuracy);
        let far = Side::try_both(|side| {
            let rows = std::mem::take(&mut rows[side]);
            if rows.is_empty() {
                return Ok(None);
            }
            // With no weight, the far points leave the centre among the others.
            let (mut points, mut weights, none) = (points.clone(), weights, vec![0.0; rows.len()]);
            (points[side], weights[side]) = (points[side].select_rows(&rows), &none);
            let geometry = Geometry::Clouds { points, cost: *cost };
            let operators = upload_in_f64(&geometry, weights, Accuracy { may_truncate: false, ..accuracy })?;
            Ok(Some(FarSide { points: rows, operators }))
        })?;
        Ok(if far.iter().all(Option::is_none) { bulk } else { Arc::new(Self { bulk, far }) })
    }

    /// The bulk, the far columns, then the far rows. The last overrides the others.
    fn blocks(&self, pass: Pass) -> Vec<Block<'_>> {
        let mut blocks =
            vec![Block { operators: &*self.bulk, rows: None, columns: None, bias: pass.bias.to_vec() }];
        if let Some(FarSide { points, operators }) = &self.far[pass.side.other()] {
            let bias = points
                .iter()
                .map(|&j| std::mem::replace(&mut blocks[0].bias[j], f64::NEG_INFINITY))
                .collect();
            blocks.push(Block { operators: &**operators, rows: None, columns: Some(points), bias });
        }
        if let Some(FarSide { points, operators }) = &self.far[pass.side] {
            blocks.push(Block {
                operators: &**operators,
                rows: Some(points),
                columns: None,
                bias: pass.bias.to_vec(),
            });
        }
        blocks
    }

    /// The softmin, and the `width` means per row that `mean` gives, mixed by each block's share of the row's mass.
    fn reduce(
        &self,
        pass: Pass,
        bulk_update: Option<&AffineUpdate>,
        width: usize,
        mean: impl Fn(&Block) -> Result<Vec<f64>>,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let blocks = self.blocks(pass);
        let mut softmin = match bulk_update {
            Some(update) => self.bulk.softmin_before(blocks[0].pass(pass), update)?,
            None => self.bulk.softmin(blocks[0].pass(pass))?,
        };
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
        Ok((softmin, means))
    }

    fn select(&self, pass: Pass, sink: Sink, pick: impl Fn(&Block, Sink) -> Result<()>) -> Result<()> {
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
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.reduce(pass, None, 0, |_| Ok(Vec::new()))?.0)
    }

    fn softmin_before(&self, pass: Pass, update: &AffineUpdate) -> Result<Vec<f64>> {
        // The bulk's next pass gives the far points no mass.
        let mut update = update.clone();
        self.far[pass.side]
            .iter()
            .flat_map(|far| &far.points)
            .for_each(|&i| update.offsets[i] = f64::NEG_INFINITY);
        Ok(self.reduce(pass, Some(&update), 0, |_| Ok(Vec::new()))?.0)
    }

    fn sums_both_sides(&self) -> bool {
        self.bulk.sums_both_sides()
    }

    fn have_drafts(&self) -> bool {
        self.bulk.have_drafts()
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.reduce(pass, None, 1, |block| block.operators.mean_cost(block.pass(pass)))?.1)
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let mean = |block: &Block| {
            let own = Features { value: &|j, k| (features.value)(block.column(j), k), ..features };
            Ok(block.operators.average(block.pass(pass), own)?.into_vec())
        };
        let (softmin, means) = self.reduce(pass, None, features.count, mean)?;
        Ok(Matrix::new(softmin.len(), features.count, means))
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

    fn roundoff(&self) -> f64 {
        self.bulk.roundoff()
    }

    fn truncates(&self) -> bool {
        self.bulk.truncates()
    }

    fn forecast(&self, forecast: PassForecast) {
        self.bulk.forecast(forecast);
    }
}

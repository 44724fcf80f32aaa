//! Takes a few very distant points out of the f32 kernels.
//!
//! The scores of such a point round by many ε. That is harmless if it loses all its mass, but under a
//! heavy-tailed penalty, or beside a partner of its own, it does not. Its row and its column are then
//! computed by the CPU's f64 kernels and merged in.

use std::sync::Arc;

use super::{Demands, Entry, Features, Operators, Outlook, Pass, Sink};
use crate::error::Result;
use crate::model::{Cost, Geometry, Matrix, Spread};

/// With more distant points than this on a side, the farthest are taken.
const MOST_POINTS: usize = 256;
/// A remote point is over ten times as far out as a typical one.
const SQUARED_REMOTENESS: f64 = 100.0;

/// The remote points of one side, against all the points of the other.
pub(super) struct Patch {
    pub points: Vec<usize>,
    pub operators: Arc<dyn Operators>,
}

pub(super) struct Patched {
    pub bulk: Arc<dyn Operators>,
    pub patches: [Option<Patch>; 2],
}

/// The points of each side that are far out, and whose cost to the centre f32 rounds by over the tolerance.
pub(super) fn remote_points(geometry: &Geometry, weights: [&[f64]; 2], demands: Demands) -> [Vec<usize>; 2] {
    let Geometry::Clouds { points, cost } = geometry else { return Default::default() };
    let spread = Spread::new(points, weights);
    let largest_cost = 2.0 * demands.epsilon * demands.tolerance.min(1e-3) / f64::from(f32::EPSILON);
    spread.squared_radii.each_ref().map(|radii| {
        let costly =
            |i: usize| *cost != Cost::Cosine && cost.between(&[radii[i].sqrt()], &[0.0]) > largest_cost;
        let mut points: Vec<usize> = (0..radii.len())
            .filter(|&i| radii[i] > SQUARED_REMOTENESS * spread.typical && costly(i))
            .collect();
        points.sort_by(|&i, &j| radii[j].total_cmp(&radii[i]));
        points.truncate(MOST_POINTS);
        points.sort_unstable();
        points
    })
}

/// Joins a row's softmin and means over some columns with those over others.
pub(super) fn join(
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

/// One of the three parts of a pass. `None` stands for all the rows, or all the columns.
struct Part<'a> {
    operators: &'a dyn Operators,
    rows: Option<&'a [usize]>,
    columns: Option<&'a [usize]>,
    bias: Vec<f64>,
}

impl Part<'_> {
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

impl Patched {
    /// The bulk, the remote columns, then the remote rows. The last overrides the others.
    fn parts(&self, pass: Pass) -> Vec<Part<'_>> {
        let mut parts =
            vec![Part { operators: &*self.bulk, rows: None, columns: None, bias: pass.bias.to_vec() }];
        if let Some(Patch { points, operators }) = &self.patches[pass.side.other()] {
            let bias =
                points.iter().map(|&j| std::mem::replace(&mut parts[0].bias[j], f64::NEG_INFINITY)).collect();
            parts.push(Part { operators: &**operators, rows: None, columns: Some(points), bias });
        }
        if let Some(Patch { points, operators }) = &self.patches[pass.side] {
            parts.push(Part {
                operators: &**operators,
                rows: Some(points),
                columns: None,
                bias: pass.bias.to_vec(),
            });
        }
        parts
    }

    /// The softmin, and the `width` means per row that `mean` gives, mixed by each part's share.
    fn reduce(
        &self,
        pass: Pass,
        width: usize,
        mean: impl Fn(&Part) -> Result<Vec<f64>>,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let parts = self.parts(pass);
        let (mut softmin, mut means) = (parts[0].operators.softmin(parts[0].pass(pass))?, mean(&parts[0])?);
        for part in &parts[1..] {
            let own_means = mean(part)?;
            for (at, own) in part.operators.softmin(part.pass(pass))?.into_iter().enumerate() {
                let i = part.row(at);
                if part.rows.is_some() {
                    softmin[i] = f64::INFINITY;
                }
                join(
                    pass.epsilon,
                    (&mut softmin[i], &mut means[i * width..][..width]),
                    (own, &own_means[at * width..][..width]),
                );
            }
        }
        Ok((softmin, means))
    }

    fn select(&self, pass: Pass, sink: Sink, pick: impl Fn(&Part, Sink) -> Result<()>) -> Result<()> {
        let is_remote = |row| {
            self.patches[pass.side].as_ref().is_some_and(|patch| patch.points.binary_search(&row).is_ok())
        };
        self.parts(pass).iter().try_for_each(|part| {
            pick(part, &mut |entry| {
                if part.rows.is_none() && is_remote(entry.row) {
                    return Ok(());
                }
                sink(Entry { row: part.row(entry.row), column: part.column(entry.column), ..entry })
            })
        })
    }
}

impl Operators for Patched {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.reduce(pass, 0, |_| Ok(Vec::new()))?.0)
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.reduce(pass, 1, |part| part.operators.mean_cost(part.pass(pass)))?.1)
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let mean = |part: &Part| {
            let own = Features { value: &|j, k| (features.value)(part.column(j), k), ..features };
            Ok(part.operators.average(part.pass(pass), own)?.into_vec())
        };
        let (softmin, means) = self.reduce(pass, features.count, mean)?;
        Ok(Matrix::new(softmin.len(), features.count, means))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.select(pass, sink, |part, sink| part.operators.best(part.pass(pass), k, sink))
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(pass, sink, |part, sink| {
            let floors =
                part.rows.map_or_else(|| floors.to_vec(), |rows| rows.iter().map(|&i| floors[i]).collect());
            part.operators.entries(part.pass(pass), &floors, sink)
        })
    }

    fn roundoff(&self) -> f64 {
        self.bulk.roundoff()
    }

    fn takes_shortcuts(&self) -> bool {
        self.bulk.takes_shortcuts()
    }

    fn expect(&self, outlook: Outlook) {
        self.bulk.expect(outlook);
    }
}

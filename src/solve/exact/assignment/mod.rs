//! A multiscale auction for the assignment between two large clouds of low dimension, under the squared
//! Euclidean cost. It takes about N log N steps.
//!
//! Each group of eight neighbours is merged into its mean, and that coarser assignment is solved recursively.
//! Its potential `f` is extended to the fine points by the c-transform
//!
//! ```text
//! g_j = min over the coarse points i of (|x_i − y_j|² − f_i)
//! ```
//!
//! which is accurate at every scale but the finest. An auction corrects the remaining error (`level.rs`), and
//! shortest augmenting paths make the matching exact (`paths.rs`). No step visits all pairs: each row finds
//! its best columns in a k-d tree (`tree.rs`, `shortlists.rs`).

mod level;
mod paths;
mod shortlists;
mod tree;

use std::ops::ControlFlow;

use self::level::AuctionLevel;
use self::shortlists::Shortlists;
use self::tree::{CellTree, PaddedPoint, mean, padded, squared_distance};
use super::auction::{Matching, SLACK_DIVISOR};
use super::dense::optimal_matching;
use super::vertex::{ProposedPlan, Vertex};
use crate::model::Side;
use crate::numeric::Matrix;
use crate::numeric::kd_order::{LEAF_POINTS, spatial_order};
use crate::ops::{Meter, Phase, Processor};
use crate::plan::{Callback, PlanEntry, Progress};
use crate::strategy::exact::MAX_COARSEST_POINTS;

/// The slack (minimum bid increment) in the first phase of each level of the multiscale auction, as a
/// fraction of the spread of reduced costs among a row's best columns. A larger slack would destroy the
/// accuracy of the coarse level's potentials.
const FIRST_SLACK: f64 = 0.3;
/// The number of ε-scaling phases of the auction on each coarse level. The finest level runs one more.
const COARSE_PHASES: usize = 4;
/// One level of the multiscale auction gives up after this much work (tree cells opened plus columns read)
/// per point. Most problems need under a tenth of it.
const MAX_WORK_PER_POINT: usize = 20_000;

/// The multiscale auction solver for an assignment between two point clouds of low dimension.
pub(crate) struct CloudAssignment<'a> {
    pub meter: &'a Meter,
    pub callback: Callback<'a>,
    /// The number of auction phases run so far, summed over all levels.
    pub iterations: usize,
}

/// The solution of a coarse level of the multiscale auction, from which the next finer level starts: each
/// row's matched column, and the rows' potential.
struct CoarseMatching {
    column_of: Vec<usize>,
    potential_a: Vec<f64>,
}

impl CloudAssignment<'_> {
    /// Returns the optimal plan between two clouds with equally many points and uniform weights. Returns
    /// `None` if the relative gap between its bounds exceeds `max_gap`, if the callback stops the solve, or
    /// if tied costs make the auction exceed its work limit.
    pub fn solve(&mut self, points: &[Matrix; 2], weights: [&[f64]; 2], max_gap: f64) -> Option<Vertex> {
        let (dimension, lens) = (points[Side::A].ncols(), weights.map(<[f64]>::len));
        let preparing = self.meter.phase(Phase::Prepare);
        let orders: [_; 2] = rayon::join(|| spatial_order(&points[0]), || spatial_order(&points[1])).into();
        let sorted = Side::BOTH.map(|side| {
            let point =
                |&i: &usize| std::array::from_fn(|k| if k < dimension { points[side][(i, k)] } else { 0.0 });
            orders[side].iter().map(point).collect::<Vec<PaddedPoint>>()
        });
        drop(preparing);
        let mut level = self.auction([&sorted[0], &sorted[1]], dimension, COARSE_PHASES + 1)?;
        let work_before = level.work();
        level.make_exact()?;
        self.meter.record(
            Processor::CpuF64,
            lens,
            "shortest paths, which make the auction's matching exact",
            LEAF_POINTS * (level.work() - work_before),
        );

        let _certifying = self.meter.phase(Phase::Certify);
        let (mut matching, lists) = level.into_parts();
        let entries = matching.entries(weights[Side::A][0]);
        let costs = entries.iter().map(|entry| lists.cost(entry.row, entry.column)).collect();
        matching.potential.truncate(lens[Side::B]);
        let mut vertex = ProposedPlan { weights, entries, costs, potential_b: matching.potential }.certify(
            max_gap,
            |potential| {
                let (best, work) = lists.tree.best_of_each(lists.rows, &padded(potential.iter().copied()));
                self.meter.record(
                    Processor::CpuF64,
                    lens,
                    "certificate: each point's best partner, from a k-d tree",
                    LEAF_POINTS * work,
                );
                best.into_iter().map(|(least, _)| least).collect()
            },
        )?;

        for PlanEntry { row, column, .. } in &mut vertex.entries {
            (*row, *column) = (orders[Side::A][*row], orders[Side::B][*column]);
        }
        for (potential, order) in vertex.potentials.iter_mut().zip(&orders) {
            potential
                .clone()
                .into_iter()
                .zip(order.iter())
                .for_each(|(value, &point)| potential[point] = value);
        }
        Some(vertex)
    }

    /// Solves the coarser levels, then runs `phases` auction phases between the clouds `x` and `y`, which
    /// must be in k-d order. Returns the auction's state, or `None` if it was cancelled or gave up.
    fn auction<'p>(
        &mut self,
        [x, y]: [&'p [PaddedPoint]; 2],
        dimension: usize,
        phases: usize,
    ) -> Option<AuctionLevel<'p>> {
        let [cells_x, cells_y] =
            [x, y].map(|points| points.chunks(LEAF_POINTS).map(mean).collect::<Vec<_>>());
        let CoarseMatching { column_of, potential_a } = self.coarse([&cells_x, &cells_y], dimension)?;
        let images: Vec<PaddedPoint> = column_of.iter().map(|&column| cells_y[column]).collect();
        let (nearest_cells, work) =
            CellTree::new(&cells_x, dimension, &images).best_of_each(y, &padded(potential_a.into_iter()));
        let sources: Vec<PaddedPoint> =
            nearest_cells.iter().map(|&(_, cell)| cells_x[cell as usize]).collect();
        let images: Vec<PaddedPoint> = (0..x.len()).map(|row| images[row / LEAF_POINTS]).collect();
        let lists = [
            Shortlists::new(x, CellTree::new(y, dimension, &sources)),
            Shortlists::new(y, CellTree::new(x, dimension, &images)),
        ];
        let mut level = AuctionLevel::new(
            lists,
            padded(nearest_cells.into_iter().map(|(least, _)| least)),
            MAX_WORK_PER_POINT * x.len(),
        );

        let (lens, mut counted_work) = ([x.len(); 2], 0);
        self.meter.record(
            Processor::CpuF64,
            [cells_x.len(), y.len()],
            "potentials from the coarser level's, by a k-d tree",
            LEAF_POINTS * work,
        );
        for phase in 0..phases {
            level.run_phase(FIRST_SLACK / SLACK_DIVISOR.powi(phase as i32))?;
            let work = level.work() - std::mem::replace(&mut counted_work, level.work());
            self.meter.record(
                Processor::CpuF64,
                lens,
                "phase of an auction, on each point's best partners in a k-d tree",
                LEAF_POINTS * work,
            );
            self.iterations += 1;
            let residual = level.matching.unmatched_rows().count() as f64 / x.len() as f64;
            if let ControlFlow::Break(()) =
                (self.callback)(Progress { iterations: self.iterations, residual, epsilon: 0.0 })
            {
                return None;
            }
        }
        Some(level)
    }

    /// Matches all the points of a coarse level: on the dense cost matrix if the level is small, and
    /// otherwise by a further multiscale auction. Returns `None` if that was cancelled or gave up.
    fn coarse(&mut self, [x, y]: [&[PaddedPoint]; 2], dimension: usize) -> Option<CoarseMatching> {
        if x.len() <= MAX_COARSEST_POINTS {
            let costs: Vec<f64> = x.iter().flat_map(|x| y.iter().map(|y| squared_distance(x, y))).collect();
            let (matching, pairs) = optimal_matching(&costs, x.len());
            self.meter.record(Processor::CpuF64, [x.len(); 2], "assignment of the coarsest level", pairs);
            return Some(CoarseMatching::new([x, y], &matching));
        }
        let mut level = self.auction([x, y], dimension, COARSE_PHASES)?;
        level.complete()?;
        Some(CoarseMatching::new([x, y], &level.matching))
    }
}

impl CoarseMatching {
    fn new([x, y]: [&[PaddedPoint]; 2], matching: &Matching) -> Self {
        let column_of: Vec<usize> = matching.column_of.iter().map(|&column| column as usize).collect();
        let potential = |(x, &column): (&PaddedPoint, &usize)| {
            squared_distance(x, &y[column]) - matching.potential[column]
        };
        Self { potential_a: x.iter().zip(&column_of).map(potential).collect(), column_of }
    }
}

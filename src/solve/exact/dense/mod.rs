//! Exact balanced transport on a small dense matrix of finite costs. Every pair is considered, and there is
//! almost no set-up cost.
//!
//! Square problems with uniform weights are solved as assignments (`assignment.rs`). Others use the network
//! simplex (`simplex.rs`), warm-started by matrix scaling (`scaling.rs`). A plan is returned only if its
//! duality gap proves it optimal. Otherwise the caller falls back to the general solver.

mod assignment;
mod basis;
mod rows;
mod scaling;
mod simplex;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use self::basis::Basis;
use self::rows::CostRows;
use super::auction::{Matching, is_assignment};
use super::vertex::{ProposedPlan, Vertex};
use crate::model::Side;
use crate::numeric::statistics::highest;
use crate::strategy::exact::prefers_scaling;

/// The largest relative duality gap at which the dense solver accepts a plan. Past it, the general solver
/// does better, because it keeps its potentials smaller.
const MAX_GAP: f64 = 1e-10;
/// The largest cost magnitude that the dense solver accepts. Larger costs, such as extreme big-M costs, would
/// make the potentials overflow or lose all their precision.
const MAX_COST: f64 = 1e100;
/// When the dense solver cannot certify its plan and retries with the huge costs capped, `cap − least cost`
/// is this many times `highest cost used by the last plan − least cost`.
const CAP_MARGIN: f64 = 100.0;

/// An exact solver for a sequence of small cost matrices between the same weights. Each solve is warm-started
/// from the previous plan.
pub(crate) struct DenseTransport<'a> {
    /// The weights of a and b, which must have equal total mass.
    weights: [&'a [f64]; 2],
    /// For each side, the indices and weights of the points with positive weight. `None` if no weight is 0.
    supports: Option<[(Vec<usize>, Vec<f64>); 2]>,
    last: Option<DenseWarmStart>,
    /// The number of cost entries read, summed over all solves, for the work report.
    pub pairs_read: usize,
}

/// The failure of a dense solve: it found a plan, but the duality gap was too wide to prove it optimal.
struct Uncertified {
    /// The highest cost among the pairs to which that plan gives mass.
    highest_cost: f64,
}

/// The state that a dense solve keeps to warm-start the next: a matching for an assignment, and otherwise a
/// simplex basis.
enum DenseWarmStart {
    Matching(Matching),
    Basis(Basis),
}

impl<'a> DenseTransport<'a> {
    pub fn new(weights: [&'a [f64]; 2]) -> Self {
        let support = |own: &[f64]| own.iter().copied().enumerate().filter(|point| point.1 > 0.0).unzip();
        let supports = weights.iter().any(|own| own.contains(&0.0)).then(|| weights.map(support));
        Self { weights, supports, last: None, pairs_read: 0 }
    }

    /// Discards the matching or basis kept from the previous solve. A cold start is faster when the next
    /// costs are unrelated to the previous ones.
    pub fn discard_warm_start(&mut self) {
        self.last = None;
    }

    /// Returns the optimal plan for the row-major N x M matrix `costs`. Returns `None` if a cost is NaN or
    /// exceeds [`MAX_COST`] in magnitude, or if rounding error prevents proving the plan optimal.
    pub fn solve(&mut self, costs: &[f64]) -> Option<Vertex> {
        let is_ordinary =
            dispatch!(Level::new(), _ => costs.iter().fold(true, |all, cost| all & (cost.abs() <= MAX_COST)));
        is_ordinary
            .then(|| self.attempt(costs).or_else(|uncertified| self.solve_capped(costs, uncertified)).ok())?
    }

    /// Retries an uncertified solve with the largest costs lowered to a cap. Huge costs that no plan uses
    /// still enter the potentials, whose rounding error then hides the small costs. A plan that is optimal
    /// for the capped costs, and has no mass on a capped pair, is also optimal for the true costs.
    fn solve_capped(&mut self, costs: &[f64], mut uncertified: Uncertified) -> Result<Vertex, Uncertified> {
        let (least, mut last_cap, width) = (
            costs.iter().copied().fold(f64::INFINITY, f64::min),
            highest(costs),
            self.weights[Side::B].len(),
        );
        loop {
            let cap = least + CAP_MARGIN * (uncertified.highest_cost - least);
            if cap - least >= (last_cap - least) / 2.0 {
                return Err(uncertified);
            }
            self.discard_warm_start();
            match self.attempt(&costs.iter().map(|cost| cost.min(cap)).collect::<Vec<_>>()) {
                Ok(vertex) => {
                    let is_true =
                        vertex.entries.iter().all(|entry| costs[entry.row * width + entry.column] <= cap);
                    return if is_true { Ok(vertex) } else { Err(uncertified) };
                }
                Err(again) => (uncertified, last_cap) = (again, cap),
            }
        }
    }

    /// Solves once on the points with positive weight, and returns the plan if its duality gap certifies it.
    fn attempt(&mut self, costs: &[f64]) -> Result<Vertex, Uncertified> {
        dispatch!(Level::new(), simd => {
            let (width, on_support) = (self.weights[Side::B].len(), self.supports.is_some());
            let (mut weights, mut selected) = (self.weights, Vec::new());
            if let Some([(rows, a), (columns, b)]) = &self.supports {
                selected.extend(rows.iter().flat_map(|i| columns.iter().map(move |j| costs[i * width + j])));
                weights = [a, b];
            }
            let rows = CostRows::new(if on_support { &selected } else { costs }, weights.map(<[f64]>::len));
            let (vertex, rows_read) = solve_positive(simd, &rows, weights, &mut self.last);
            self.pairs_read += costs.len() + rows_read * rows.lens[Side::B];
            vertex
        })
        .map(|vertex| self.with_weightless_points(vertex, costs))
    }

    /// Extends a solution on the points with positive weight to all the points, with their original indices.
    /// A point of zero weight gets the c-transform, which is its potential in the limit of a vanishing
    /// weight.
    fn with_weightless_points(&self, mut vertex: Vertex, costs: &[f64]) -> Vertex {
        let Some([(rows, _), (columns, _)]) = &self.supports else { return vertex };
        for entry in &mut vertex.entries {
            (entry.row, entry.column) = (rows[entry.row], columns[entry.column]);
        }
        let ([own_f, own_g], width) = (&vertex.potentials, self.weights[Side::B].len());
        let transform =
            |row: &[f64]| columns.iter().zip(own_g).map(|(&j, g)| row[j] - g).fold(f64::INFINITY, f64::min);
        let (mut f, mut g): (Vec<f64>, _) =
            (costs.chunks(width).map(transform).collect(), vec![f64::INFINITY; width]);
        rows.iter().zip(own_f).for_each(|(&i, &own)| f[i] = own);
        for (row, f) in costs.chunks(width).zip(&f) {
            g.iter_mut().zip(row).for_each(|(g, cost)| *g = g.min(cost - f));
        }
        columns.iter().zip(own_g).for_each(|(&j, &own)| g[j] = own);
        Vertex { potentials: [f, g], ..vertex }
    }
}

/// Returns the optimal matching for the row-major `len` x `len` matrix `costs`, without certifying it, and
/// the number of cost entries read.
pub(super) fn optimal_matching(costs: &[f64], len: usize) -> (Matching, usize) {
    let costs = CostRows::new(costs, [len; 2]);
    let mut matching = Matching::empty(len, costs.column_means());
    let rows_read = dispatch!(Level::new(), simd => assignment::optimise(simd, &costs, &mut matching));
    (matching, (rows_read + 1) * len)
}

/// Solves between strictly positive `weights`, using and updating the warm start in `last`. Returns the plan
/// if its duality gap certifies it, and the number of matrix rows read.
#[inline(always)]
fn solve_positive<S: Simd>(
    simd: S,
    costs: &CostRows,
    weights: [&[f64]; 2],
    last: &mut Option<DenseWarmStart>,
) -> (Result<Vertex, Uncertified>, usize) {
    let [rows, columns] = costs.lens;
    let mut rows_read = 0;
    if last.is_none() {
        let mut potential = costs.column_means();
        *last = Some(if is_assignment(weights) {
            DenseWarmStart::Matching(Matching::empty(rows, potential))
        } else {
            if prefers_scaling(costs.lens) {
                rows_read += scaling::anneal(simd, costs, weights, &mut potential);
            }
            rows_read += rows + columns;
            DenseWarmStart::Basis(simplex::greedy_basis(simd, costs, weights, &potential))
        });
        rows_read += rows;
    }
    let (entries, mut potential_b) = match last {
        Some(DenseWarmStart::Matching(matching)) => {
            rows_read += assignment::optimise(simd, costs, matching);
            (matching.entries(weights[Side::A][0]), matching.potential.clone())
        }
        Some(DenseWarmStart::Basis(basis)) => {
            let (potential, read) = simplex::optimise(simd, costs, basis);
            rows_read += read;
            (basis.plan(weights), potential)
        }
        None => unreachable!("it has just been started"),
    };
    potential_b.truncate(columns);
    let claim = ProposedPlan {
        weights,
        costs: entries.iter().map(|entry| costs.get(entry.row, entry.column)).collect(),
        entries,
        potential_b,
    };
    let uncertified = Uncertified { highest_cost: highest(&claim.costs) };
    let (mut padded, mut transforms) = (vec![f64::NEG_INFINITY; costs.stride], 0);
    let vertex = claim.certify(
        MAX_GAP,
        #[inline(always)]
        |potential| {
            padded[..columns].copy_from_slice(potential);
            transforms += 1;
            let mut transform = vec![0.0; rows];
            for (row, least) in transform.iter_mut().enumerate() {
                *least = costs.least(simd, row, &padded);
            }
            transform
        },
    );
    (vertex.ok_or(uncertified), rows_read + transforms * rows)
}

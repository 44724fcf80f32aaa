//! Exact balanced transport on a small matrix of finite costs, with every pair in view and next to no set-up.
//!
//! Equal weights are an assignment (`assignment.rs`). Any others go to the network simplex (`simplex.rs`), from a start by matrix
//! scaling (`scaling.rs`). A plan is given only with its certificate, and the general solver takes the problems that have none.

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
use super::vertex::{Claim, Vertex};
use crate::model::Side;
use crate::numeric::statistics::highest;
use crate::strategy::exact::scaling_pays;

/// A plan is accepted if its bounds are this close, relatively. The general solver keeps its potentials smaller, and does better
/// on the rest.
const MAX_GAP: f64 = 1e-10;
/// Larger costs, as those that stand for forbidden pairs are, would leave the potentials no digits or overflow them.
const MAX_COST: f64 = 1e100;
/// A cap on the costs is this many times further above the least cost than any that the last plan used.
const CAP_MARGIN: f64 = 100.0;

/// Solves for one matrix after another between the same weights, each from the plan of the one before.
pub(crate) struct DenseTransport<'a> {
    /// Their masses are equal.
    weights: [&'a [f64]; 2],
    /// The points that have weight, with their weights, unless all have.
    supports: Option<[(Vec<usize>, Vec<f64>); 2]>,
    last: Option<DenseWarmStart>,
    /// The costs that all its solves have read.
    pub pairs_read: usize,
}

/// A plan that its bounds did not prove optimal.
struct Uncertified {
    /// The highest cost of a pair that has mass.
    highest_cost: f64,
}

/// What a solve leaves for the next.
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

    /// Makes the next solve start afresh, which is faster when its costs have little to do with the last ones.
    pub fn forget(&mut self) {
        self.last = None;
    }

    /// The optimal plan for `costs`, row after row. It is `None` if one is not finite, or if rounding leaves the plan in doubt.
    pub fn solve(&mut self, costs: &[f64]) -> Option<Vertex> {
        let is_ordinary =
            dispatch!(Level::new(), _ => costs.iter().fold(true, |all, cost| all & (cost.abs() <= MAX_COST)));
        is_ordinary.then(|| self.attempt(costs).or_else(|doubt| self.solve_capped(costs, doubt)).ok())?
    }

    /// Huge costs that no plan uses still enter the potentials, whose rounding then hides the small ones. So they are lowered to a cap.
    /// A plan that is optimal under those costs, and has no mass on a capped pair, is optimal under the true ones.
    fn solve_capped(&mut self, costs: &[f64], mut doubt: Uncertified) -> Result<Vertex, Uncertified> {
        let (least, mut last_cap, width) = (
            costs.iter().copied().fold(f64::INFINITY, f64::min),
            highest(costs),
            self.weights[Side::B].len(),
        );
        loop {
            let cap = least + CAP_MARGIN * (doubt.highest_cost - least);
            if cap - least >= (last_cap - least) / 2.0 {
                return Err(doubt);
            }
            self.forget();
            match self.attempt(&costs.iter().map(|cost| cost.min(cap)).collect::<Vec<_>>()) {
                Ok(vertex) => {
                    let is_true =
                        vertex.entries.iter().all(|entry| costs[entry.row * width + entry.column] <= cap);
                    return if is_true { Ok(vertex) } else { Err(doubt) };
                }
                Err(again) => (doubt, last_cap) = (again, cap),
            }
        }
    }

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

    /// Numbers the points as the problem does. One with no weight gets the potential that a vanishing weight would have.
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

/// The best matching of a square matrix of `len` rows, with no certificate, and the number of costs that were read.
pub(super) fn optimal_matching(costs: &[f64], len: usize) -> (Matching, usize) {
    let costs = CostRows::new(costs, [len; 2]);
    let mut matching = Matching::empty(len, costs.column_means());
    let rows_read = dispatch!(Level::new(), simd => assignment::optimise(simd, &costs, &mut matching));
    (matching, (rows_read + 1) * len)
}

/// The certified plan between positive weights, and the number of rows that were read.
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
            if scaling_pays(costs.lens) {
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
    let claim = Claim {
        weights,
        costs: entries.iter().map(|entry| costs.get(entry.row, entry.column)).collect(),
        entries,
        potential_b,
    };
    let doubt = Uncertified { highest_cost: highest(&claim.costs) };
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
    (vertex.ok_or(doubt), rows_read + transforms * rows)
}

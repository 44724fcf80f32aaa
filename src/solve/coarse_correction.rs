//! An aggregation-based coarse correction, as in multigrid, for plans that are too dense for Newton's method:
//! it adds the optimal constant to the potential on each of a few cells of points.
//!
//! Sinkhorn's slowest modes shift the potentials of whole clusters, or of single points, that exchange little
//! mass with the rest. Each cell is merged into one point, and the cost between cells I and J is chosen so
//! that the merged plan is the current plan summed over them:
//!
//! ```text
//! C_IJ = f_I + g_J − ε log(Σ_{i ∈ I, j ∈ J} π_ij / (α_I β_J))
//! ```
//!
//! The best shifts are then the change of the potentials that solves this small transport problem, which
//! Newton's method does at any ε.

use rayon::prelude::*;

use super::newton::{self, NewtonOutcome, ResumePoint};
use super::set_up::set_up;
use crate::device::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Geometry, Penalty, Problem, Side};
use crate::numeric::statistics::{highest, log_sum_exp};
use crate::numeric::{Matrix, exponentiate};
use crate::ops::{Accuracy, Pass};
use crate::plan::{Cells, Iterate};
use crate::strategy::method_switch::CORRECTION_CELLS;

/// A coarse correction solves its small problem between clusters of points to this fraction of the residual
/// that the full solve is aiming for.
const TARGET_SHARE: f64 = 0.1;
/// The most Newton iterations on a coarse correction's small transport problem between clusters of points.
const MAX_ITERATIONS: usize = 300;
/// A log-sum-exp skips terms whose logarithm is this far below the running total's, because they cannot
/// change an f64 sum.
const NEGLIGIBLE_EXPONENT: f64 = 50.0;
/// The number of rows in one parallel task when a coarse correction sums the plan over its clusters of
/// points.
const TASK_ROWS: usize = 32;

/// Clusters the points, and returns `potential_b` with the optimal constant added on each cluster, or `None`
/// if no shift was found that raises the dual objective. `target` is the residual that the solve is aiming
/// for.
pub(super) fn coarse_correction(setup: &Setup, potential_b: &[f64], target: f64) -> Result<Option<Vec<f64>>> {
    let (sides, epsilon) = (&setup.sides, setup.accuracy.epsilon);
    let softmin = |side: Side, potential: &[f64]| {
        let bias = sides[side.other()].bias(potential, epsilon);
        setup.operators.softmin(Pass {
            side,
            epsilon,
            bias: &bias,
            truncation_tolerance: setup.truncation_tolerance(target),
        })
    };
    let evaluate = |potential_b: Vec<f64>| -> Result<(Iterate, f64)> {
        let softmin_a = softmin(Side::A, &potential_b)?;
        let potential_a = sides[Side::A].update(&softmin_a, epsilon);
        let softmins = [softmin_a, softmin(Side::B, &potential_a)?];
        let iterate = Iterate { epsilon, potentials: [potential_a, potential_b], softmins };
        let dual = iterate.dual(sides, iterate.marginal(sides, Side::A).iter().sum());
        Ok((iterate, dual))
    };
    let (iterate, dual) = evaluate(potential_b.to_vec())?;
    let errors = Side::BOTH.map(|side| iterate.marginal_error(sides, side, 0.0));
    let cells = Cells::new(
        setup.device.meter(),
        &setup.problem.geometry,
        &iterate,
        errors.each_ref().map(|error| &error.shares[..]),
        CORRECTION_CELLS,
    );
    let merged = Side::BOTH.map(|side| {
        MergedSide::new(
            setup,
            &iterate,
            side,
            &cells.members[side],
            &errors[side].shares,
            errors[side].log_target,
        )
    });
    let Some(shifts) = best_shifts(setup, &iterate, &merged, target)? else { return Ok(None) };

    let mut shifted = potential_b.to_vec();
    for (members, shift) in merged[Side::B].members.iter().zip(shifts) {
        for &j in *members {
            shifted[j] = sides[Side::B].penalty.at(j).limit_step(shifted[j], shifted[j] + shift);
        }
    }
    // Check that the shifts raised the dual, because under a penalty other than KL a cluster merged into one
    // point only approximates its members.
    let (Iterate { potentials: [_, shifted], .. }, shifted_dual) = evaluate(shifted)?;
    Ok((shifted_dual > dual).then_some(shifted))
}

/// One side of a coarse correction's small problem, in which each cluster (cell) is merged into one point.
/// Each weight is chosen so that the penalty requires the same mass at the merged point as at its members
/// together.
struct MergedSide<'a> {
    /// For each non-empty cluster of a coarse correction, the indices of the original points in it.
    members: Vec<&'a [usize]>,
    /// The potential of each merged point of a coarse correction: the mass-weighted mean over its cluster.
    potentials: Vec<f64>,
    weights: Vec<f64>,
    penalty: Penalty,
}

impl<'a> MergedSide<'a> {
    /// Merges each non-empty cluster in `cells` into one point. `shares` are the points' fractions of the
    /// total mass that the penalty's optimality condition requires on `side`, and `log_target` is the
    /// logarithm of that total.
    fn new(
        setup: &Setup,
        iterate: &Iterate,
        side: Side,
        cells: &'a [Vec<usize>],
        shares: &[f64],
        log_target: f64,
    ) -> Self {
        let own = &setup.sides[side];
        let members: Vec<&[usize]> =
            cells.iter().map(Vec::as_slice).filter(|cell| !cell.is_empty()).collect();
        let total = |cell: &[usize], values: &[f64]| cell.iter().map(|&i| values[i]).sum::<f64>();
        let means = |values: &[f64]| -> Vec<f64> {
            let mean = |cell: &&[usize]| {
                cell.iter().map(|&i| shares[i] * values[i]).sum::<f64>() / total(cell, shares)
            };
            members.iter().map(mean).collect()
        };
        let (penalty, mut potentials) = (own.penalty.map_per_point(means), means(&iterate.potentials[side]));
        let weight = |(cell, potential): (usize, &mut f64)| {
            *potential = potential.max(penalty.at(cell).lowest_potential());
            let weight =
                total(members[cell], shares) * (log_target - penalty.at(cell).log_ratio(*potential)).exp();
            if weight.is_normal() { weight } else { total(members[cell], &own.weights) }
        };
        Self {
            weights: potentials.iter_mut().enumerate().map(weight).collect(),
            members,
            potentials,
            penalty,
        }
    }
}

/// Builds a coarse correction's transport problem, with one point per cluster, and solves it by Newton's
/// method. Returns the constant to add to the potential on each of b's clusters, or `None` if that problem is
/// empty or infeasible. `target` is the residual that the full solve is aiming for.
fn best_shifts(
    setup: &Setup,
    iterate: &Iterate,
    [a, b]: &[MergedSide; 2],
    target: f64,
) -> Result<Option<Vec<f64>>> {
    if a.members.is_empty() || b.members.is_empty() {
        return Ok(None);
    }
    let (epsilon, biases) = (iterate.epsilon, iterate.biases(&setup.sides));
    let row = |cell: &&[usize]| {
        let parts: Vec<Vec<f64>> = cell
            .par_chunks(TASK_ROWS)
            .map(|rows| log_masses(&setup.problem.geometry, &biases, epsilon, rows, &b.members))
            .collect();
        (0..b.members.len()).map(|to| log_sum_exp(parts.iter().map(|part| part[to]))).collect::<Vec<_>>()
    };
    let rows: usize = a.members.iter().map(|cell| cell.len()).sum();
    setup.record("summing the plan over cells, for a coarse correction", rows * biases[Side::B].len());
    let log_plan: Vec<Vec<f64>> = a.members.par_iter().map(row).collect();
    let costs = Matrix::from_fn(a.members.len(), b.members.len(), |from, to| {
        a.potentials[from] + b.potentials[to]
            - epsilon * (log_plan[from][to] - a.weights[from].ln() - b.weights[to].ln())
    });
    let problem = Problem::of(Geometry::Dense(costs), [a.weights[..].into(), b.weights[..].into()])
        .penalty_a(a.penalty.clone())
        .penalty_b(b.penalty.clone());
    let tolerance = TARGET_SHARE * target;
    let merged = match set_up(
        &setup.device.in_f64(),
        &problem,
        Accuracy { epsilon, tolerance, may_truncate: false },
        None,
    ) {
        Err(Error::Infeasible(_)) => return Ok(None),
        merged => merged?,
    };
    let start = ResumePoint { potential_b: b.potentials.clone(), stage: 0, target: tolerance, iterations: 0 };
    let found = match newton::solve(&merged, &merged.operators, start, MAX_ITERATIONS, &mut |_| {
        setup.interruption()
    })? {
        NewtonOutcome::Ended(end, _) => end.iterate.potentials[Side::B].clone(),
        NewtonOutcome::Unfinished(start) => start.potential_b,
    };
    Ok(Some(found.iter().zip(&b.potentials).map(|(after, before)| after - before).collect()))
}

/// Returns, for each cluster of columns in `cells`, the logarithm of the mass that the plan sends to it from
/// `rows`. The sum stays in the log domain because the mass may underflow f64.
fn log_masses(
    geometry: &Geometry,
    biases: &[Vec<f64>; 2],
    epsilon: f64,
    rows: &[usize],
    cells: &[&[usize]],
) -> Vec<f64> {
    let (mut totals, mut terms) = (vec![f64::NEG_INFINITY; cells.len()], Vec::new());
    for &i in rows {
        let costs = geometry.costs_from(Side::A, i);
        for (total, columns) in totals.iter_mut().zip(cells) {
            terms.clear();
            terms.extend(
                columns.iter().map(|&j| (biases[0][i] + (biases[1][j] - costs[j])) * (1.0 / epsilon)),
            );
            let top = highest(&terms);
            if top > *total - NEGLIGIBLE_EXPONENT {
                let top = top.max(*total);
                exponentiate(&mut terms, top);
                *total = top + (terms.iter().sum::<f64>() + (*total - top).exp()).ln();
            }
        }
    }
    totals
}

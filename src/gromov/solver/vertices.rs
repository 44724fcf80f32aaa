//! The linear minimisation oracle of conditional gradient: exact transport on the linearised cost, whose
//! solution is a vertex of the transport polytope. A vertex's contraction is updated from the last vertex's.

use crate::device::Device;
use crate::error::Result;
use crate::gromov::objective::distortion::Distortion;
use crate::model::{Geometry, Problem, Side};
use crate::numeric::Matrix;
use crate::ops::Processor;
use crate::plan::{PlanEntry, Status};
use crate::solve::Sinkhorn;
use crate::solve::exact::DenseTransport;
use crate::strategy::Path;

/// In a Frank-Wolfe step, the dense exact transport solver is warm-started from its previous plan only if the
/// Frank-Wolfe residual is below this. Otherwise the costs have changed so much that a cold start is better.
const MAX_DENSE_WARM_RESIDUAL: f64 = 0.05;
/// In a Frank-Wolfe step, the general exact transport solver is warm-started from the previous potentials
/// only if the Frank-Wolfe residual is below this. Otherwise the costs have changed so much that a cold start
/// is better.
const MAX_WARM_RESIDUAL: f64 = 0.01;

/// The solution of exact transport on a linearised cost: the vertex that a Frank-Wolfe step moves towards.
pub(super) struct LinearOptimum {
    /// The plan's non-zero entries, sorted by row and then by column.
    pub entries: Vec<PlanEntry>,
    pub potentials: [Vec<f64>; 2],
    /// The derivatives of the optimal transport cost in each side's weights.
    pub multipliers: [Vec<f64>; 2],
    pub iterations: usize,
    pub is_cancelled: bool,
}

/// Solves a sequence of exact transport problems that have the same constraints and different costs.
pub(super) struct LinearSolver<'a> {
    pub device: &'a Device,
    /// The weights and constraints that the exact transport solves of all the Frank-Wolfe steps share. Its
    /// own costs are empty and unused.
    pub problem: &'a Problem,
    /// The exact transport solver for a whole cost matrix, which keeps its basis from one Frank-Wolfe step to
    /// the next. `None` unless the problem is small and balanced.
    pub dense: Option<DenseTransport<'a>>,
}

impl LinearSolver<'_> {
    /// Solves exact transport on the row-major N×M `costs`. `last` is the previous step's optimum, or `None`
    /// on the first step. `residual` is the Frank-Wolfe residual, which indicates how far the costs have
    /// changed and so whether to warm-start.
    pub fn solve(
        &mut self,
        costs: &[f64],
        last: Option<&LinearOptimum>,
        residual: f64,
    ) -> Result<LinearOptimum> {
        match self.solve_with_dense_solver(costs, residual) {
            Some(optimum) => Ok(optimum),
            None => self.solve_with_general_solver(costs, last.filter(|_| residual < MAX_WARM_RESIDUAL)),
        }
    }

    /// Solves exact transport on `costs` with the dense solver, warm-started if the Frank-Wolfe `residual` is
    /// small. Returns `None` if the problem has no dense solver, or if that solver cannot certify its plan as
    /// optimal.
    pub fn solve_with_dense_solver(&mut self, costs: &[f64], residual: f64) -> Option<LinearOptimum> {
        let dense = self.dense.as_mut()?;
        if residual >= MAX_DENSE_WARM_RESIDUAL {
            dense.discard_warm_start();
        }
        let (vertex, meter) = (dense.solve(costs), self.device.meter());
        meter.record_path(Path::DenseExact);
        let (lens, what) = (
            self.problem.weights().map(<[f64]>::len),
            "exact transport on the linearised cost, with its certificate",
        );
        meter.record(Processor::CpuF64, lens, what, std::mem::take(&mut dense.pairs_read));
        vertex.map(|vertex| LinearOptimum {
            entries: sorted_by_pair(vertex.entries),
            multipliers: vertex.potentials.clone(),
            potentials: vertex.potentials,
            iterations: 1,
            is_cancelled: false,
        })
    }

    /// Solves exact transport on `costs` with the library's general solver, which handles any size and any
    /// hard constraints. It is warm-started from the potentials of `warm`, if given.
    fn solve_with_general_solver(
        &self,
        costs: &[f64],
        warm: Option<&LinearOptimum>,
    ) -> Result<LinearOptimum> {
        let (mut problem, [rows, columns]) = (self.problem.clone(), self.problem.weights().map(<[f64]>::len));
        problem.geometry = Geometry::Dense(Matrix::new(rows, columns, costs.to_vec()));
        let solver = warm
            .iter()
            .fold(Sinkhorn::default(), |solver, last| solver.warm_start(&last.potentials[Side::B]));
        let solution = solver.solve(self.device, &problem)?;
        Ok(LinearOptimum {
            entries: sorted_by_pair(solution.plan().to_sparse(0.0)?),
            potentials: [solution.potential_a(), solution.potential_b()].map(<[f64]>::to_vec),
            multipliers: Side::try_both(|side| solution.gradient(side).map(|gradient| gradient.weights))?,
            iterations: solution.iterations(),
            is_cancelled: solution.status() == Status::Cancelled,
        })
    }
}

fn sorted_by_pair(mut entries: Vec<PlanEntry>) -> Vec<PlanEntry> {
    entries.sort_unstable_by_key(|entry| (entry.row, entry.column));
    entries
}

/// A Frank-Wolfe vertex: a sparse plan, with its contraction (half the Gromov-Wasserstein distortion's
/// gradient) as a row-major N×M array.
pub(super) struct ContractedVertex {
    /// The plan's non-zero entries, sorted by row and then by column.
    pub entries: Vec<PlanEntry>,
    pub contraction: Vec<f64>,
}

impl ContractedVertex {
    /// Returns the zero plan, for a problem with `pairs` = N·M.
    pub fn empty(pairs: usize) -> Self {
        Self { entries: Vec::new(), contraction: vec![0.0; pairs] }
    }

    /// Replaces the plan by `entries`, and updates its contraction (half the distortion's gradient). Only the
    /// difference between the two plans is contracted, if it has fewer entries than the new plan.
    pub fn move_to(&mut self, distortion: &Distortion, entries: &[PlanEntry]) {
        let negated = self.entries.iter().map(|&entry| PlanEntry { mass: -entry.mass, ..entry });
        let mut difference: Vec<PlanEntry> = negated.chain(entries.iter().copied()).collect();
        difference.sort_by_key(|entry| (entry.row, entry.column));
        difference.dedup_by(|later, first| {
            let is_same_pair = (later.row, later.column) == (first.row, first.column);
            first.mass += if is_same_pair { later.mass } else { 0.0 };
            is_same_pair
        });
        // Drop differences at the level of rounding: an entry that both vertices share may have been summed
        // in a different order in each.
        let rounding =
            4.0 * f64::EPSILON * entries.iter().map(|entry| entry.mass).sum::<f64>() / entries.len() as f64;
        difference.retain(|entry| entry.mass.abs() > rounding);
        if difference.len() < entries.len() {
            distortion.add_contraction(&mut self.contraction, &difference);
        } else {
            self.contraction.fill(0.0);
            distortion.add_contraction(&mut self.contraction, entries);
        }
        self.entries = entries.to_vec();
    }
}

//! The vertices of the transport polytope that conditional gradient steps towards, and their contractions.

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

/// Under these residuals the last solve is a better start than none: its plan for the dense solver, and its potentials for the
/// general one.
const MAX_DENSE_WARM_RESIDUAL: f64 = 0.05;
const MAX_WARM_RESIDUAL: f64 = 0.01;

/// The optimum of exact transport on a linearised cost.
pub(super) struct LinearOptimum {
    /// In the order of their rows, and then of their columns.
    pub entries: Vec<PlanEntry>,
    pub potentials: [Vec<f64>; 2],
    /// The derivatives of its value in the weights.
    pub multipliers: [Vec<f64>; 2],
    pub iterations: usize,
    pub is_cancelled: bool,
}

/// Solves exact transport on one cost after another.
pub(super) struct LinearSolver<'a> {
    pub device: &'a Device,
    /// The constraints, with no costs.
    pub problem: &'a Problem,
    /// For a problem that is small and balanced. It keeps its basis from one cost to the next.
    pub dense: Option<DenseTransport<'a>>,
}

impl LinearSolver<'_> {
    /// `last` is the last step's optimum, and `residual` tells how far the costs have moved since.
    pub fn solve(
        &mut self,
        costs: &[f64],
        last: Option<&LinearOptimum>,
        residual: f64,
    ) -> Result<LinearOptimum> {
        match self.solve_densely(costs, residual) {
            Some(optimum) => Ok(optimum),
            None => self.solve_generally(costs, last.filter(|_| residual < MAX_WARM_RESIDUAL)),
        }
    }

    /// `None` unless the problem suits the dense solver, and that certifies its plan.
    pub fn solve_densely(&mut self, costs: &[f64], residual: f64) -> Option<LinearOptimum> {
        let dense = self.dense.as_mut()?;
        if residual >= MAX_DENSE_WARM_RESIDUAL {
            dense.forget();
        }
        let (vertex, meter) = (dense.solve(costs), self.device.meter());
        meter.record_path(Path::DenseExact);
        let (lens, what) = (
            self.problem.weights().map(<[f64]>::len),
            "exact transport on the linearised cost, with its certificate",
        );
        meter.record(Processor::CpuF64, lens, what, std::mem::take(&mut dense.pairs_read));
        vertex.map(|vertex| LinearOptimum {
            entries: in_order(vertex.entries),
            multipliers: vertex.potentials.clone(),
            potentials: vertex.potentials,
            iterations: 1,
            is_cancelled: false,
        })
    }

    fn solve_generally(&self, costs: &[f64], warm: Option<&LinearOptimum>) -> Result<LinearOptimum> {
        let (mut problem, [rows, columns]) = (self.problem.clone(), self.problem.weights().map(<[f64]>::len));
        problem.geometry = Geometry::Dense(Matrix::new(rows, columns, costs.to_vec()));
        let solver = warm
            .iter()
            .fold(Sinkhorn::default(), |solver, last| solver.warm_start(&last.potentials[Side::B]));
        let solution = solver.solve(self.device, &problem)?;
        Ok(LinearOptimum {
            entries: in_order(solution.plan().to_sparse(0.0)?),
            potentials: [solution.potential_a(), solution.potential_b()].map(<[f64]>::to_vec),
            multipliers: Side::try_both(|side| solution.gradient(side).map(|gradient| gradient.weights))?,
            iterations: solution.iterations(),
            is_cancelled: solution.status() == Status::Cancelled,
        })
    }
}

fn in_order(mut entries: Vec<PlanEntry>) -> Vec<PlanEntry> {
    entries.sort_unstable_by_key(|entry| (entry.row, entry.column));
    entries
}

/// A sparse plan with its contraction.
pub(super) struct ContractedVertex {
    /// In the order of their rows, and then of their columns.
    pub entries: Vec<PlanEntry>,
    pub contraction: Vec<f64>,
}

impl ContractedVertex {
    /// The plan with no mass, of so many pairs.
    pub fn empty(pairs: usize) -> Self {
        Self { entries: Vec::new(), contraction: vec![0.0; pairs] }
    }

    /// Becomes the plan of `entries`, by contracting only what differs.
    pub fn move_to(&mut self, distortion: &Distortion, entries: &[PlanEntry]) {
        let negated = self.entries.iter().map(|&entry| PlanEntry { mass: -entry.mass, ..entry });
        let mut difference: Vec<PlanEntry> = negated.chain(entries.iter().copied()).collect();
        difference.sort_by_key(|entry| (entry.row, entry.column));
        difference.dedup_by(|later, first| {
            let is_same_pair = (later.row, later.column) == (first.row, first.column);
            first.mass += if is_same_pair { later.mass } else { 0.0 };
            is_same_pair
        });
        // A flow that two bases share may be summed in another order in each.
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

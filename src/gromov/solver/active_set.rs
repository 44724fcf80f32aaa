//! The active set of pairwise Frank-Wolfe (Lacoste-Julien and Jaggi, 2015).
//!
//! When the optimum lies inside a face of the polytope, plain Frank-Wolfe steps zigzag between its vertices
//! and converge as 1/k. The plan is then tracked as a convex combination of the vertices that it has stepped
//! towards. A pairwise step moves a weight γ from the worst of those (the *away* vertex) directly to the new
//! vertex, which converges linearly:
//!
//! ```text
//! π ← π + γ (vertex − worst),    0 ≤ γ ≤ the weight of worst
//! ```

use super::vertices::ContractedVertex;
use crate::gromov::objective::distortion::Distortion;
use crate::numeric::statistics::dot;
use crate::plan::PlanEntry;

/// The most vertices (sparse plans) in the active set of pairwise Frank-Wolfe. Beyond this it is restarted,
/// with the current plan as its only member.
const MAX_VERTICES: usize = 256;

/// A Frank-Wolfe iterate: a plan and its contraction (half the Gromov-Wasserstein distortion's gradient),
/// both as row-major N×M arrays.
#[derive(Clone)]
pub(super) struct DensePlan {
    pub masses: Vec<f64>,
    pub contraction: Vec<f64>,
}

impl DensePlan {
    /// Sets the plan to `kept · self + added · vertex`, and updates its contraction (half the distortion's
    /// gradient) to match. `columns` is the plan's number of columns.
    pub fn blend(&mut self, kept: f64, vertex: &ContractedVertex, added: f64, columns: usize) {
        self.contraction
            .iter_mut()
            .zip(&vertex.contraction)
            .for_each(|(own, other)| *own = kept * *own + added * other);
        self.masses.iter_mut().for_each(|mass| *mass *= kept);
        vertex
            .entries
            .iter()
            .for_each(|entry| self.masses[entry.row * columns + entry.column] += added * entry.mass);
    }
}

/// The active set of pairwise Frank-Wolfe: the current plan as a convex combination of a dense base plan and
/// the sparse vertices visited since.
pub(super) struct ActiveSet {
    columns: usize,
    /// The plan from which pairwise Frank-Wolfe started this active set, and its weight in the convex
    /// combination that makes up the current plan.
    base: (DensePlan, f64),
    /// The entries of each vertex that Frank-Wolfe has stepped towards, and its weight in the convex
    /// combination that makes up the current plan.
    vertices: Vec<(Vec<PlanEntry>, f64)>,
    /// The away vertex of pairwise Frank-Wolfe, from which a step removes weight, as `pick_worst` last
    /// selected it. It is stale while `worst_index` is `None`.
    worst: ContractedVertex,
    /// The index in `vertices` of pairwise Frank-Wolfe's away vertex, which has the highest linearised cost.
    /// `None` if the dense plan `base` has the highest instead.
    worst_index: Option<usize>,
}

/// Returns the inner product of the sparse plan `entries` with `values`, a row-major matrix with `columns`
/// columns.
pub(super) fn sparse_dot(entries: &[PlanEntry], values: &[f64], columns: usize) -> f64 {
    entries.iter().map(|entry| entry.mass * values[entry.row * columns + entry.column]).sum()
}

impl ActiveSet {
    pub fn new(plan: &DensePlan, columns: usize) -> Self {
        let worst = ContractedVertex::empty(plan.masses.len());
        Self { columns, base: (plan.clone(), 1.0), vertices: Vec::new(), worst, worst_index: None }
    }

    pub fn is_full(&self) -> bool {
        self.vertices.len() > MAX_VERTICES
    }

    /// Selects the away member for a pairwise Frank-Wolfe step: the plan in the active set with the highest
    /// linearised cost under `costs`. Returns its weight, which is the longest feasible pairwise step.
    pub fn pick_worst(&mut self, distortion: &Distortion, costs: &[f64]) -> f64 {
        let base_cost = if self.base.1 > 0.0 { dot(&self.base.0.masses, costs) } else { f64::NEG_INFINITY };
        let vertex_costs =
            self.vertices.iter().map(|(entries, _)| sparse_dot(entries, costs, self.columns)).enumerate();
        self.worst_index = vertex_costs
            .max_by(|x, y| x.1.total_cmp(&y.1))
            .filter(|worst| worst.1 > base_cost)
            .map(|worst| worst.0);
        let Some(index) = self.worst_index else { return self.base.1 };
        self.worst.move_to(distortion, &self.vertices[index].0);
        self.vertices[index].1
    }

    /// Returns the inner product of Frank-Wolfe's away member, the costliest plan in the active set, with the
    /// row-major matrix `values`.
    pub fn worst_dot(&self, values: &[f64]) -> f64 {
        match self.worst_index {
            Some(_) => sparse_dot(&self.worst.entries, values, self.columns),
            None => dot(&self.base.0.masses, values),
        }
    }

    /// Returns half the distortion's gradient at Frank-Wolfe's away member: the costliest plan in the active
    /// set, as `pick_worst` selected it.
    pub fn worst_contraction(&self) -> &[f64] {
        if self.worst_index.is_some() { &self.worst.contraction } else { &self.base.0.contraction }
    }

    /// Subtracts `weight` times Frank-Wolfe's away member, the costliest plan in the active set, from `plan`,
    /// and lowers that member's weight by as much.
    pub fn remove_worst(&mut self, weight: f64, plan: &mut DensePlan) {
        plan.contraction
            .iter_mut()
            .zip(self.worst_contraction())
            .for_each(|(own, worst)| *own -= weight * worst);
        // If an entry loses all its mass up to rounding, set it to exactly 0.
        let remove = |own: &mut f64, mass: f64| {
            *own = if weight * mass < (1.0 - 1e-9) * *own { *own - weight * mass } else { 0.0 }
        };
        match self.worst_index {
            Some(index) => {
                self.worst.entries.iter().for_each(|entry| {
                    remove(&mut plan.masses[entry.row * self.columns + entry.column], entry.mass)
                });
                self.vertices[index].1 -= weight;
            }
            None => {
                plan.masses.iter_mut().zip(&self.base.0.masses).for_each(|(own, &mass)| remove(own, mass));
                self.base.1 -= weight;
            }
        }
    }

    /// Multiplies the weight of every plan in Frank-Wolfe's active set by `factor`.
    pub fn scale(&mut self, factor: f64) {
        self.base.1 *= factor;
        self.vertices.iter_mut().for_each(|vertex| vertex.1 *= factor);
    }

    /// Adds `weight` to the vertex `entries`, inserting it into Frank-Wolfe's active set if it is new.
    /// Vertices with no weight left are dropped first.
    pub fn add(&mut self, entries: &[PlanEntry], weight: f64) {
        self.vertices.retain(|vertex| vertex.1 > 0.0);
        match self.vertices.iter_mut().find(|vertex| vertex.0 == entries) {
            Some(vertex) => vertex.1 += weight,
            None => self.vertices.push((entries.to_vec(), weight)),
        }
    }
}

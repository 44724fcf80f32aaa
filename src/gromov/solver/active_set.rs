//! Pairwise steps of conditional gradient (Lacoste-Julien and Jaggi, 2015).
//!
//! When the optimum lies within a face, plain steps zigzag between its vertices and converge as 1/k. The plan is then kept as a mixture
//! of the vertices that it has stepped towards, and a step may move weight from the worst of them straight to the new one. That
//! converges linearly.

use super::vertices::ContractedVertex;
use crate::gromov::objective::distortion::Distortion;
use crate::numeric::statistics::dot;
use crate::plan::PlanEntry;

/// With more vertices than this, the mixture starts again from the plan itself.
const MAX_VERTICES: usize = 256;

/// A plan with all its entries, and its contraction.
#[derive(Clone)]
pub(super) struct DensePlan {
    pub masses: Vec<f64>,
    pub contraction: Vec<f64>,
}

impl DensePlan {
    /// Becomes `kept` times itself and `added` times a vertex.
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

/// The plan as a mixture of an earlier plan and of the vertices since.
pub(super) struct ActiveSet {
    columns: usize,
    /// Each with its weight in the mixture.
    base: (DensePlan, f64),
    vertices: Vec<(Vec<PlanEntry>, f64)>,
    /// The last of those vertices that was the worst.
    worst: ContractedVertex,
    /// Its place among them, or `None` if the base was the worst.
    worst_place: Option<usize>,
}

/// `Σ mass · value` over some entries of a matrix of so many columns.
pub(super) fn sparse_dot(entries: &[PlanEntry], values: &[f64], columns: usize) -> f64 {
    entries.iter().map(|entry| entry.mass * values[entry.row * columns + entry.column]).sum()
}

impl ActiveSet {
    pub fn new(plan: &DensePlan, columns: usize) -> Self {
        let worst = ContractedVertex::empty(plan.masses.len());
        Self { columns, base: (plan.clone(), 1.0), vertices: Vec::new(), worst, worst_place: None }
    }

    pub fn is_full(&self) -> bool {
        self.vertices.len() > MAX_VERTICES
    }

    /// Picks the member of the mixture that costs most under the linearised `costs`, and gives its weight.
    pub fn pick_worst(&mut self, distortion: &Distortion, costs: &[f64]) -> f64 {
        let base_cost = if self.base.1 > 0.0 { dot(&self.base.0.masses, costs) } else { f64::NEG_INFINITY };
        let vertex_costs =
            self.vertices.iter().map(|(entries, _)| sparse_dot(entries, costs, self.columns)).enumerate();
        self.worst_place = vertex_costs
            .max_by(|x, y| x.1.total_cmp(&y.1))
            .filter(|worst| worst.1 > base_cost)
            .map(|worst| worst.0);
        let Some(place) = self.worst_place else { return self.base.1 };
        self.worst.move_to(distortion, &self.vertices[place].0);
        self.vertices[place].1
    }

    /// The inner product of the worst member with a matrix.
    pub fn worst_dot(&self, values: &[f64]) -> f64 {
        match self.worst_place {
            Some(_) => sparse_dot(&self.worst.entries, values, self.columns),
            None => dot(&self.base.0.masses, values),
        }
    }

    pub fn worst_contraction(&self) -> &[f64] {
        if self.worst_place.is_some() { &self.worst.contraction } else { &self.base.0.contraction }
    }

    /// Takes `weight` of the worst member out of the mixture, and out of the plan.
    pub fn remove_worst(&mut self, weight: f64, plan: &mut DensePlan) {
        plan.contraction
            .iter_mut()
            .zip(self.worst_contraction())
            .for_each(|(own, worst)| *own -= weight * worst);
        // What rounding leaves of a mass that has all gone is 0.
        let remove = |own: &mut f64, mass: f64| {
            *own = if weight * mass < (1.0 - 1e-9) * *own { *own - weight * mass } else { 0.0 }
        };
        match self.worst_place {
            Some(place) => {
                self.worst.entries.iter().for_each(|entry| {
                    remove(&mut plan.masses[entry.row * self.columns + entry.column], entry.mass)
                });
                self.vertices[place].1 -= weight;
            }
            None => {
                plan.masses.iter_mut().zip(&self.base.0.masses).for_each(|(own, &mass)| remove(own, mass));
                self.base.1 -= weight;
            }
        }
    }

    /// Multiplies every weight by `factor`.
    pub fn scale(&mut self, factor: f64) {
        self.base.1 *= factor;
        self.vertices.iter_mut().for_each(|vertex| vertex.1 *= factor);
    }

    pub fn add(&mut self, entries: &[PlanEntry], weight: f64) {
        self.vertices.retain(|vertex| vertex.1 > 0.0);
        match self.vertices.iter_mut().find(|vertex| vertex.0 == entries) {
            Some(vertex) => vertex.1 += weight,
            None => self.vertices.push((entries.to_vec(), weight)),
        }
    }
}

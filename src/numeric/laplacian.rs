//! Solves `(L + D) x = b`, where L is the Laplacian of a weighted graph and D is a positive diagonal, by
//! preconditioned conjugate gradients with a subgraph (support graph) preconditioner.
//!
//! The preconditioner is the sparse Cholesky factorisation of a subgraph: the heavy edges, plus the heaviest
//! of the others that are needed to keep it connected. The threshold for a heavy edge is raised until the
//! factorisation is cheap enough. In the limit the subgraph is a spanning forest, which has no fill-in.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMat, Triplet};
use faer::{Conj, MatMut, Par};

use super::forest::{Components, Edge, degrees};
use super::statistics::dot;
use crate::numeric::checkpoint;

/// The initial threshold for a heavy edge, which the graph Laplacian's Cholesky preconditioner always keeps:
/// its weight exceeds this fraction of the weighted degree of at least one end. A lower fraction gives a
/// denser factor and fewer iterations.
const HEAVY_SHARE: f64 = 0.04;
/// The factor by which the weight threshold for keeping an edge in the graph Laplacian's preconditioner grows
/// each time that the preconditioner is too expensive to factorise.
const THINNING_FACTOR: f64 = 2.0;
/// The Laplacian of a graph with at most this many nodes is preconditioned by its full Cholesky
/// factorisation, with no edges dropped.
const SMALL_GRAPH: usize = 256;
/// The budget for the Cholesky factorisation of a graph Laplacian's preconditioner, in multiply-adds per edge
/// of the full graph. It is about the cost of the conjugate gradient iterations that the factorisation saves.
const MAX_WORK_PER_EDGE: f64 = 3e3;
/// The fraction of each node's weighted degree that is added to the preconditioner's diagonal, so that every
/// Cholesky pivot stays positive despite rounding.
const PIVOT_MARGIN: f64 = 1e-13;
/// Conjugate gradients stop once `rᵀ M⁻¹ r`, for the residual r and the preconditioner M, has fallen to this
/// fraction of its initial value. That product estimates the squared energy norm of the error.
const ENERGY_REDUCTION: f64 = 1e-4;
/// The maximum number of conjugate gradient iterations in one solve.
const MAX_ITERATIONS: usize = 60;

/// A graph Laplacian plus a positive diagonal: the matrix of the quadratic form
/// `Σ_edges weight (x_from − x_to)² + Σ_nodes ground x²`.
pub(crate) struct Laplacian {
    pub edges: Vec<Edge>,
    /// The diagonal that is added to the Laplacian: one positive value for each node, like a conductance to
    /// ground.
    pub ground: Vec<f64>,
}

/// A preconditioned conjugate gradient solver for a sequence of Laplacian systems on similar graphs. It
/// remembers how sparse the preconditioner had to be, and starts from that for the next system.
pub(crate) struct LaplacianSolver {
    /// The current threshold for keeping an edge in the graph Laplacian's preconditioner: its weight as a
    /// fraction of the smaller weighted degree of its two ends.
    heavy_share: f64,
}

impl Default for LaplacianSolver {
    fn default() -> Self {
        Self { heavy_share: HEAVY_SHARE }
    }
}

impl LaplacianSolver {
    /// Returns an approximate solution x of `system · x = rhs`. Its dot product with `rhs` is positive, so it
    /// is a valid search direction even if inexact. Returns `None` if the preconditioner cannot be
    /// factorised.
    pub fn solve(&mut self, system: &Laplacian, rhs: &[f64]) -> Option<Vec<f64>> {
        let mut factor = self.factor(system)?;
        let (mut solution, mut residual) = (vec![0.0; rhs.len()], rhs.to_vec());
        let mut direction = factor.solve(&residual);
        let mut energy = dot(&residual, &direction);
        let target = ENERGY_REDUCTION * energy;
        for _ in 0..MAX_ITERATIONS {
            let product = system.times(&direction);
            let step_size = energy / dot(&direction, &product);
            if !(step_size > 0.0 && step_size.is_finite()) {
                break;
            }
            solution.iter_mut().zip(&direction).for_each(|(x, direction)| *x += step_size * direction);
            residual
                .iter_mut()
                .zip(&product)
                .for_each(|(residual, product)| *residual -= step_size * product);
            let correction = factor.solve(&residual);
            let last_energy = std::mem::replace(&mut energy, dot(&residual, &correction));
            if energy <= target {
                break;
            }
            for (direction, correction) in direction.iter_mut().zip(correction) {
                *direction = correction + energy / last_energy * *direction;
            }
        }
        Some(solution)
    }

    /// Factorises the subgraph preconditioner of `system`, raising `heavy_share` (the threshold for keeping
    /// an edge) until the work fits the budget or only a spanning forest is left. A small graph keeps all its
    /// edges. Returns `None` if the factorisation fails.
    fn factor(&mut self, system: &Laplacian) -> Option<CholeskyFactor> {
        checkpoint();
        let is_small = system.ground.len() <= SMALL_GRAPH;
        loop {
            let matrix = system.subgraph(if is_small { 0.0 } else { self.heavy_share }).lower_triangle()?;
            let symbolic = factorize_symbolic_cholesky(
                matrix.symbolic(),
                faer::Side::Lower,
                SymmetricOrdering::Amd,
                Default::default(),
            )
            .ok()?;
            let is_affordable = factor_work(&symbolic) <= MAX_WORK_PER_EDGE * system.edges.len() as f64;
            if is_small || is_affordable || self.heavy_share > 1.0 {
                return CholeskyFactor::new(symbolic, &matrix);
            }
            self.heavy_share *= THINNING_FACTOR;
        }
    }
}

impl Laplacian {
    /// Returns the product of this matrix with the vector `x`.
    pub fn times(&self, x: &[f64]) -> Vec<f64> {
        checkpoint();
        let mut product: Vec<f64> = self.ground.iter().zip(x).map(|(ground, x)| ground * x).collect();
        for &Edge { ends: [from, to], weight } in &self.edges {
            let flow = weight * (x[from as usize] - x[to as usize]);
            product[from as usize] += flow;
            product[to as usize] -= flow;
        }
        product
    }

    /// Returns the system restricted to the edges whose weight exceeds `heavy_share` times the weighted
    /// degree of at least one end, plus the heaviest other edges needed to keep the graph's components
    /// connected.
    fn subgraph(&self, heavy_share: f64) -> Self {
        let degrees = degrees(self.ground.len(), &self.edges);
        let is_heavy =
            |edge: &&Edge| edge.ends.iter().any(|&end| edge.weight > heavy_share * degrees[end as usize]);
        let mut edges: Vec<Edge> = self.edges.iter().filter(is_heavy).copied().collect();
        let mut components = Components::new(self.ground.len());
        for edge in &edges {
            components.join(edge.ends);
        }
        edges.extend(components.heaviest_bridges(&self.edges).into_iter().map(|index| self.edges[index]));
        Self { edges, ground: self.ground.clone() }
    }

    fn lower_triangle(&self) -> Option<SparseColMat<u32, f64>> {
        let nodes = self.ground.len();
        let diagonal =
            degrees(nodes, &self.edges).into_iter().zip(&self.ground).zip(0..).map(
                |((degree, ground), node)| Triplet::new(node, node, (1.0 + PIVOT_MARGIN) * degree + ground),
            );
        let below = |&Edge { ends: [from, to], weight }| Triplet::new(from.max(to), from.min(to), -weight);
        let triplets: Vec<_> = diagonal.chain(self.edges.iter().map(below)).collect();
        SparseColMat::try_new_from_triplets(nodes, nodes, &triplets).ok()
    }
}

/// Returns the number of multiply-adds in a Cholesky factorisation: half the sum, over the factor's columns,
/// of their squared numbers of non-zeros.
fn factor_work(symbolic: &SymbolicCholesky<u32>) -> f64 {
    let squares: f64 = match symbolic.raw() {
        SymbolicCholeskyRaw::Simplicial(factor) => {
            factor.col_ptr().windows(2).map(|ends| f64::from(ends[1] - ends[0]).powi(2)).sum()
        }
        SymbolicCholeskyRaw::Supernodal(factor) => (0..factor.n_supernodes())
            .map(|node| {
                let width = f64::from(factor.supernode_end()[node] - factor.supernode_begin()[node]);
                let below = factor.supernode(node).pattern().len() as f64;
                ((below + width).powi(3) - below.powi(3)) / 3.0
            })
            .sum(),
    };
    squares / 2.0
}

/// A sparse Cholesky factorisation, with the workspace for its triangular solves.
struct CholeskyFactor {
    symbolic: SymbolicCholesky<u32>,
    values: Vec<f64>,
    scratch: MemBuffer,
}

impl CholeskyFactor {
    fn new(symbolic: SymbolicCholesky<u32>, matrix: &SparseColMat<u32, f64>) -> Option<Self> {
        let size = symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let mut scratch =
            MemBuffer::try_new(size.or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq))).ok()?;
        let mut values = vec![0.0; symbolic.len_val()];
        symbolic
            .factorize_numeric_llt(
                &mut values,
                matrix.as_ref(),
                faer::Side::Lower,
                Default::default(),
                Par::Seq,
                MemStack::new(&mut scratch),
                Default::default(),
            )
            .ok()?;
        Some(Self { symbolic, values, scratch })
    }

    fn solve(&mut self, rhs: &[f64]) -> Vec<f64> {
        let mut solution = rhs.to_vec();
        LltRef::new(&self.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(&mut solution, rhs.len(), 1),
            Par::Seq,
            MemStack::new(&mut self.scratch),
        );
        solution
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::Rng;

    /// Covers both preconditioners: a small graph is factorised with all its edges, and a large random one
    /// has so much fill-in that edges must be dropped.
    #[test]
    fn the_energy_of_the_error_is_small() {
        let mut rng = Rng(3);
        for nodes in [40, 6_000] {
            let mut edge = |from: u32| Edge {
                ends: [from, (from + rng.between(1.0, f64::from(nodes)) as u32) % nodes],
                weight: rng.between(-4.0, 0.0).exp(),
            };
            let edges = (0..8 * nodes).map(|index| edge(index % nodes)).collect();
            let system = Laplacian { edges, ground: vec![1e-6; nodes as usize] };
            let (expected, mut solver) = (rng.vector(nodes as usize, -1.0, 1.0), LaplacianSolver::default());
            let found = solver.solve(&system, &system.times(&expected)).unwrap();
            let error: Vec<f64> =
                found.iter().zip(&expected).map(|(found, expected)| found - expected).collect();
            assert!(dot(&error, &system.times(&error)) < 1e-2 * dot(&expected, &system.times(&expected)));
            assert_eq!(solver.heavy_share > HEAVY_SHARE, nodes > 40);
        }
    }
}

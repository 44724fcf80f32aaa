//! Linear systems in a weighted graph's Laplacian plus a positive diagonal.
//!
//! Conjugate gradients solve them, preconditioned by the sparse Cholesky factor of a subgraph: the heavy edges, and
//! the heaviest of the others that keep it connected. The subgraph is thinned until its factor is affordable, and a
//! spanning forest always is.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMat, Triplet};
use faer::{Conj, MatMut, Par};

use super::forest::{Components, Edge, degrees};
use super::statistics::dot;
use crate::numeric::checkpoint;

/// An edge is heavy if it has this share of the degree of one of its ends. A lower share gives a denser factor and
/// fewer iterations.
const HEAVY_SHARE: f64 = 0.04;
/// The share grows by this factor while the factor is too dense.
const THINNING: f64 = 2.0;
/// A graph with no more nodes is factored whole.
const SMALL_GRAPH: usize = 256;
/// A factorisation may take this many multiply-adds per edge, which is about the time of the iterations that it saves.
const MAX_WORK_PER_EDGE: f64 = 3e3;
/// This share of a node's degree is added to the factored diagonal, so that rounding leaves every pivot positive.
const PIVOT_MARGIN: f64 = 1e-13;
/// The iterations end when the error's energy has fallen by this factor, or after this many.
const ENERGY_REDUCTION: f64 = 1e-4;
const MAX_ITERATIONS: usize = 60;

/// The matrix of the quadratic form `Σ_edges weight (x_from − x_to)² + Σ_nodes ground x²`.
pub(crate) struct Laplacian {
    pub edges: Vec<Edge>,
    /// Positive.
    pub ground: Vec<f64>,
}

/// Solves a sequence of systems on similar graphs, and remembers how far it had to thin them.
pub(crate) struct LaplacianSolver {
    heavy_share: f64,
}

impl Default for LaplacianSolver {
    fn default() -> Self {
        Self { heavy_share: HEAVY_SHARE }
    }
}

impl LaplacianSolver {
    /// An approximate solution, whose product with `rhs` is positive. `None` if the factorisation fails.
    pub fn solve(&mut self, system: &Laplacian, rhs: &[f64]) -> Option<Vec<f64>> {
        let mut factor = self.factor(system)?;
        let (mut solution, mut residual) = (vec![0.0; rhs.len()], rhs.to_vec());
        let mut direction = factor.solve(&residual);
        let mut energy = dot(&residual, &direction);
        let target = ENERGY_REDUCTION * energy;
        for _ in 0..MAX_ITERATIONS {
            let product = system.times(&direction);
            let length = energy / dot(&direction, &product);
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            solution.iter_mut().zip(&direction).for_each(|(x, direction)| *x += length * direction);
            residual.iter_mut().zip(&product).for_each(|(residual, product)| *residual -= length * product);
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

    fn factor(&mut self, system: &Laplacian) -> Option<Factor> {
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
                return Factor::new(symbolic, &matrix);
            }
            self.heavy_share *= THINNING;
        }
    }
}

impl Laplacian {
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

/// The multiply-adds of a factorisation: half the sum of the squared lengths of the factor's columns.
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

struct Factor {
    symbolic: SymbolicCholesky<u32>,
    values: Vec<f64>,
    scratch: MemBuffer,
}

impl Factor {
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

    /// A small graph is factored whole, and a large random one fills in and must be thinned.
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

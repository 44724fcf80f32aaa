//! The Gromov-Wasserstein distortion as a quadratic form in the plan, evaluated in f64 on the host for
//! conditional gradient. For distance matrices A and B and the loss ℓ:
//!
//! ```text
//! contraction(π)_ij = Σ_kl ½ (ℓ(A_ik, B_jl) + ℓ(A_ki, B_lj)) π_kl
//! distortion(π)     = ⟨contraction(π), π⟩
//! ```
//!
//! The squared and KL losses factor into matrix products (Peyré, Cuturi and Solomon, 2016).

use nalgebra::{DMatrixView, DMatrixViewMut};
use rayon::prelude::*;

use super::mismatch::Mismatch;
use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::model::Side;
use crate::numeric::{Matrix, checkpoint};
use crate::plan::{PlanEntry, positive_entries};

/// The fewest rows of a matrix product that one parallel task computes.
const MIN_TASK_ROWS: usize = 128;
/// The most rows of a matrix product that one parallel task computes. With `BLOCK_DEPTH`, it bounds the work
/// between two checks for interruption.
const MAX_TASK_ROWS: usize = 1_024;
/// The length of the inner dimension that a matrix product on the host sums between two checks for
/// interruption.
const BLOCK_DEPTH: usize = 256;
/// A matrix product whose inner dimension is at most this uses a plain loop, which finishes sooner than a
/// GEMM routine would pack its operands.
const MAX_DIRECT_DEPTH: usize = 6;

/// Computes the *contraction* of a plan π: the N×M matrix `Σ_kl mismatch(A_ik, B_jl) π_kl` for the distance
/// matrices A and B, averaged with the same sum for their transposes. The contraction is half the
/// distortion's gradient, and its inner product with π is the distortion.
pub(crate) struct Distortion {
    mismatch: Mismatch,
    /// The distance matrices `[A, B]`, followed by `[Aᵀ, Bᵀ]` unless both are symmetric.
    orientations: Vec<[Matrix; 2]>,
    /// For each entry of `orientations`, b's matrix in the product `A π Bᵀ`: the logarithm of its distances
    /// under the KL loss, and otherwise the distances ([`Mismatch::factor`]). Side a always uses its
    /// distances, so it needs no copy.
    factors: Vec<Matrix>,
}

pub(crate) fn transposed(matrix: &Matrix) -> Matrix {
    Matrix::from_fn(matrix.ncols(), matrix.nrows(), |i, k| matrix[(k, i)])
}

/// Computes `sums += factor · values`, element by element.
#[inline]
fn add_multiple(sums: &mut [f64], factor: f64, values: &[f64]) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

/// Computes the matrix product `sums += factor · left · right`. All three are row-major, and `depth` is the
/// inner dimension.
fn add_product(sums: &mut [f64], factor: f64, left: &[f64], right: &[f64], depth: usize) {
    let (rows, columns) = (left.len() / depth, right.len() / depth);
    let task = |(sums, left): (&mut [f64], &[f64])| {
        if depth <= MAX_DIRECT_DEPTH {
            for (sums, left) in sums.chunks_mut(columns).zip(left.chunks(depth)) {
                left.iter()
                    .zip(right.chunks(columns))
                    .for_each(|(left, right)| add_multiple(sums, factor * left, right));
            }
            return;
        }
        // nalgebra is column-major, so it sees each matrix transposed and computes sumsᵀ += rightᵀ leftᵀ.
        let (rows, right) = (left.len() / depth, DMatrixView::from_slice(right, columns, depth));
        let (mut sums, left) =
            (DMatrixViewMut::from_slice(sums, columns, rows), DMatrixView::from_slice(left, depth, rows));
        for first in (0..depth).step_by(BLOCK_DEPTH) {
            checkpoint();
            let terms = BLOCK_DEPTH.min(depth - first);
            sums.gemm(factor, &right.columns(first, terms), &left.rows(first, terms), 1.0);
        }
    };
    let task_rows = rows.div_ceil(rayon::current_num_threads()).clamp(MIN_TASK_ROWS, MAX_TASK_ROWS);
    sums.par_chunks_mut(task_rows * columns).zip(left.par_chunks(task_rows * depth)).for_each(task);
}

impl Distortion {
    pub fn new(problem: &GromovProblem) -> Result<Self> {
        problem.check_exact_memory()?;
        let mut orientations = vec![Side::try_both(|side| problem.spaces[side].distances())?];
        if !problem.spaces.iter().all(|space| space.is_symmetric()) {
            orientations.push(orientations[0].each_ref().map(transposed));
        }
        let mismatch = problem.mismatch();
        let factors = |[_, b]: &[Matrix; 2]| match mismatch {
            Mismatch::Power(_) => b.clone(),
            Mismatch::KullbackLeibler => b.clone().map(|_, _, d| mismatch.factor(Side::B, d)),
        };
        Ok(Self { mismatch, factors: orientations.iter().map(factors).collect(), orientations })
    }

    fn lens(&self) -> [usize; 2] {
        self.orientations[0].each_ref().map(Matrix::nrows)
    }

    /// Returns the contraction of a dense plan: half the gradient of the Gromov-Wasserstein distortion there.
    /// Both are N×M and row-major.
    pub fn contract(&self, plan: &[f64]) -> Vec<f64> {
        let ([rows, columns], mut sums) = (self.lens(), vec![0.0; plan.len()]);

        let Some(weight) = self.mismatch.product_weight() else {
            self.add_term_by_term(&mut sums, &positive_entries(plan, columns));
            return sums;
        };
        let mut marginals = [plan.chunks(columns).map(|row| row.iter().sum()).collect(), vec![0.0; columns]];
        plan.chunks(columns).for_each(|row| add_multiple(&mut marginals[Side::B], 1.0, row));
        self.add_own_terms(&mut sums, &marginals);
        for ([a, _], b_transposed) in self.orientations.iter().zip(self.factors.iter().rev()) {
            let mut applied = vec![0.0; plan.len()];
            add_product(&mut applied, 1.0, plan, b_transposed.as_slice(), columns);
            add_product(&mut sums, -weight / self.orientations.len() as f64, a.as_slice(), &applied, rows);
        }
        sums
    }

    /// Adds the contraction of a sparse plan (half the distortion's gradient there) to the row-major N×M
    /// matrix `sums`. `entries` must be sorted by row, and their masses may be negative.
    ///
    /// The time is proportional to the number of rows that have entries, so when few rows of a plan change,
    /// contracting the difference updates its contraction cheaply.
    pub fn add_contraction(&self, sums: &mut [f64], entries: &[PlanEntry]) {
        let Some(weight) = self.mismatch.product_weight().filter(|_| !entries.is_empty()) else {
            return self.add_term_by_term(sums, entries);
        };
        let ([rows, columns], by_row) =
            (self.lens(), entries.chunk_by(|x, y| x.row == y.row).collect::<Vec<_>>());
        // Accumulate each marginal as (sum, sum of magnitudes). In the difference of two balanced plans the
        // sums cancel up to rounding, which the magnitudes let us detect and set to 0.
        let mut marginals = [vec![(0.0, 0.0); rows], vec![(0.0, 0.0); columns]];
        for &PlanEntry { row, column, mass } in entries {
            for (sum, size) in marginals.iter_mut().zip([row, column]).map(|(own, point)| &mut own[point]) {
                (*sum, *size) = (*sum + mass, *size + mass.abs());
            }
        }
        let beyond_rounding =
            |(sum, size): (f64, f64)| if sum.abs() > 2.0 * f64::EPSILON * size { sum } else { 0.0 };
        self.add_own_terms(sums, &marginals.map(|own| own.into_iter().map(beyond_rounding).collect()));

        for ([a, _], b_transposed) in self.orientations.iter().zip(self.factors.iter().rev()) {
            let (mut left, mut right) = (vec![0.0; rows * by_row.len()], vec![0.0; by_row.len() * columns]);
            left.par_chunks_mut(by_row.len()).with_min_len(MIN_TASK_ROWS).enumerate().for_each(
                |(i, left)| {
                    let distances = a.row(i);
                    left.iter_mut()
                        .zip(&by_row)
                        .for_each(|(left, entries)| *left = distances[entries[0].row]);
                },
            );
            right.par_chunks_mut(columns).with_min_len(MIN_TASK_ROWS).zip(&by_row).for_each(
                |(right, entries)| {
                    entries
                        .iter()
                        .for_each(|entry| add_multiple(right, entry.mass, b_transposed.row(entry.column)));
                },
            );
            add_product(sums, -weight / self.orientations.len() as f64, &left, &right, by_row.len());
        }
    }

    /// Adds the row and column terms of the contraction (half the distortion's gradient) to `sums`. The
    /// squared and KL losses expand into those two, which depend only on the plan's `marginals`, and a
    /// product such as `−2 A π Bᵀ`, which the caller adds.
    fn add_own_terms(&self, sums: &mut [f64], marginals: &[Vec<f64>; 2]) {
        if marginals.iter().flatten().all(|&mass| mass == 0.0) {
            return;
        }
        let [of_a, of_b] = Side::BOTH.map(|side| {
            let mut terms = vec![0.0; marginals[side].len()];
            for (k, mass) in marginals[side].iter().enumerate().filter(|point| *point.1 != 0.0) {
                checkpoint();
                let share = mass / self.orientations.len() as f64;
                for distances in self.orientations.iter().map(|both| both[side].row(k)) {
                    terms
                        .iter_mut()
                        .zip(distances)
                        .for_each(|(term, &d)| *term += share * self.mismatch.own_term(side, d));
                }
            }
            terms
        });
        for (sums, of_a) in sums.chunks_mut(of_b.len()).zip(of_a) {
            sums.iter_mut().zip(&of_b).for_each(|(sum, of_b)| *sum += of_a + of_b);
        }
    }

    /// Adds the contraction of the sparse plan `entries` (half the distortion's gradient there) to `sums` by
    /// summing its definition directly, in O(N·M) time per entry. This is for losses that do not factor into
    /// matrix products.
    fn add_term_by_term(&self, sums: &mut [f64], entries: &[PlanEntry]) {
        let share = 1.0 / self.orientations.len() as f64;
        for [a, b] in self.orientations.iter().filter(|_| !entries.is_empty()) {
            sums.par_chunks_mut(b.nrows()).enumerate().for_each(|(i, sums)| {
                for (j, sum) in sums.iter_mut().enumerate() {
                    checkpoint();
                    let term = |entry: &PlanEntry| {
                        entry.mass * self.mismatch.of(a[(i, entry.row)], b[(j, entry.column)])
                    };
                    *sum += share * entries.iter().map(term).sum::<f64>();
                }
            });
        }
    }
}

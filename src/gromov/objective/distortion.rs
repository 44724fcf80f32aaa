//! The distortion as a quadratic form in the plan, in f64 on the host.

use nalgebra::{DMatrixView, DMatrixViewMut};
use rayon::prelude::*;

use super::mismatch::Mismatch;
use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::model::Side;
use crate::numeric::{Matrix, checkpoint};
use crate::plan::{PlanEntry, positive_entries};

/// The least rows of a thread's share of a matrix product.
const MIN_TASK_ROWS: usize = 128;
/// Between two checkpoints, a product takes at most this many rows, and this many terms of each sum.
const MAX_TASK_ROWS: usize = 1_024;
const BLOCK_DEPTH: usize = 256;
/// A product with no more terms in each sum is done sooner than a matrix routine packs its operands.
const MAX_DIRECT_DEPTH: usize = 6;

/// The *contraction* of a plan π is the matrix `Σ_kl mismatch(A_ik, B_jl) π_kl`, averaged with the same for the transposes of A
/// and B. It is half the distortion's gradient, and its inner product with π is the distortion.
pub(crate) struct Distortion {
    mismatch: Mismatch,
    /// Both sides' distances, and their transposes too unless they are symmetric.
    orientations: Vec<[Matrix; 2]>,
    /// The factors of b's distances in each orientation, if the mismatch has them. Those of a are its distances.
    factors: Vec<Matrix>,
}

pub(crate) fn transposed(matrix: &Matrix) -> Matrix {
    Matrix::from_fn(matrix.ncols(), matrix.nrows(), |i, k| matrix[(k, i)])
}

/// `sums += factor · values`
#[inline]
fn add_multiple(sums: &mut [f64], factor: f64, values: &[f64]) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

/// `sums += factor · left · right`, all three row after row, where `right` has `depth` rows.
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
        // nalgebra's matrices are by columns, so it sees the transposes.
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

    /// The contraction of a plan with all its entries, row after row.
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

    /// Adds to `sums` the contraction of `entries`, which are in the order of their rows and may be negative. The time is in
    /// proportion to the rows that they are in, so a plan that has changed in few is contracted cheaply by its difference.
    pub fn add_contraction(&self, sums: &mut [f64], entries: &[PlanEntry]) {
        let Some(weight) = self.mismatch.product_weight().filter(|_| !entries.is_empty()) else {
            return self.add_term_by_term(sums, entries);
        };
        let ([rows, columns], by_row) =
            (self.lens(), entries.chunk_by(|x, y| x.row == y.row).collect::<Vec<_>>());
        // Each marginal, with the size of its terms. Between two balanced plans they cancel, but for rounding.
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

    /// A square or a KL expands into a term for each row, a term for each column, and a product such as `−2 A π Bᵀ`. This adds the
    /// first two, which depend on the plan's marginals alone.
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

    /// The contraction by its definition, for a mismatch that does not expand.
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

//! The distortion as a quadratic form in the plan, in f64 on the host.

use nalgebra::{DMatrixView, DMatrixViewMut};
use rayon::prelude::*;

use super::mismatch::Mismatch;
use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::model::Side;
use crate::numeric::statistics::dot;
use crate::numeric::{Matrix, checkpoint};
use crate::plan::SparsePlan;

/// The least rows of a thread's share of a matrix product.
const MIN_TASK_ROWS: usize = 128;
/// Between two checkpoints, a product takes at most this many rows, and this many terms of each sum.
const MAX_TASK_ROWS: usize = 1_024;
const BLOCK_DEPTH: usize = 256;

pub(crate) struct Distortion {
    mismatch: Mismatch,
    /// Both sides' distances, and their transposes too unless they are symmetric. The form is the mean over these.
    orientations: Vec<[Matrix; 2]>,
    /// The factors of b's distances in each orientation, if the mismatch has them. Those of a are its distances.
    factors: Vec<Matrix>,
}

pub(crate) fn transposed(matrix: &Matrix) -> Matrix {
    Matrix::from_fn(matrix.ncols(), matrix.nrows(), |i, k| matrix[(k, i)])
}

/// `left · right`. nalgebra's matrices are by columns, so it sees their transposes.
fn product(left: &Matrix, right: &Matrix) -> Matrix {
    let (depth, columns) = (right.nrows(), right.ncols());
    let (mut values, right) =
        (vec![0.0; left.nrows() * columns], DMatrixView::from_slice(right.as_slice(), columns, depth));
    let task_rows = left.nrows().div_ceil(rayon::current_num_threads()).clamp(MIN_TASK_ROWS, MAX_TASK_ROWS);
    values.par_chunks_mut(task_rows * columns).zip(left.as_slice().par_chunks(task_rows * depth)).for_each(
        |(values, left)| {
            let rows = left.len() / depth;
            let (mut values, left) = (
                DMatrixViewMut::from_slice(values, columns, rows),
                DMatrixView::from_slice(left, depth, rows),
            );
            for first in (0..depth).step_by(BLOCK_DEPTH) {
                checkpoint();
                let terms = BLOCK_DEPTH.min(depth - first);
                values.gemm(1.0, &right.columns(first, terms), &left.rows(first, terms), 1.0);
            }
        },
    );
    Matrix::new(left.nrows(), columns, values)
}

impl Distortion {
    pub fn new(problem: &GromovProblem) -> Result<Self> {
        problem.check_exact_memory()?;
        let distances = Side::try_both(|side| problem.spaces[side].distances())?;
        let mut orientations = vec![distances.each_ref().map(transposed), distances];
        orientations.dedup();
        let mismatch = problem.mismatch();
        let factors = |[_, b]: &[Matrix; 2]| match mismatch {
            Mismatch::Power(_) => b.clone(),
            Mismatch::KullbackLeibler => b.clone().map(|_, _, d| mismatch.factor(Side::B, d)),
        };
        Ok(Self { mismatch, factors: orientations.iter().map(factors).collect(), orientations })
    }

    /// Half the form's gradient at a plan. Its inner product with the plan is the distortion.
    pub fn contract(&self, plan: &Matrix) -> Vec<f64> {
        let mut marginals = [vec![0.0; plan.nrows()], vec![0.0; plan.ncols()]];
        for i in 0..plan.nrows() {
            marginals[Side::A][i] = plan.row(i).iter().sum();
            marginals[Side::B].iter_mut().zip(plan.row(i)).for_each(|(sum, mass)| *sum += mass);
        }
        let columns = plan.ncols();
        let entries =
            plan.as_slice().iter().enumerate().map(|(at, &mass)| (at / columns, at % columns, mass));
        self.sum(&marginals, |b| product(plan, b), entries.filter(|entry| entry.2 > 0.0))
    }

    pub fn contract_sparse(&self, plan: &SparsePlan) -> Vec<f64> {
        let entries = plan.entries(Side::A).map(|entry| (entry.row, entry.column, entry.mass));
        self.sum(&plan.marginals, |b| plan.apply(Side::A, b), entries)
    }

    /// A square or a KL expands into a term per row, a term per column, and a product such as `−2 A π Bᵀ`.
    fn sum(
        &self,
        marginals: &[Vec<f64>; 2],
        plan_times: impl Fn(&Matrix) -> Matrix,
        entries: impl Iterator<Item = (usize, usize, f64)>,
    ) -> Vec<f64> {
        let ([rows, columns], share) =
            (marginals.each_ref().map(Vec::len), 1.0 / self.orientations.len() as f64);
        let weight = self.mismatch.product_weight();
        let entries: Vec<_> = if weight.is_some() { Vec::new() } else { entries.collect() };
        let mut sums = vec![0.0; rows * columns];
        for ([a, b], b_transposed) in self.orientations.iter().zip(self.factors.iter().rev()) {
            let rows = sums.par_chunks_mut(columns).enumerate();
            if let Some(weight) = weight {
                let [of_a, of_b] = Side::BOTH.map(|side| {
                    let terms = |i| {
                        checkpoint();
                        side.pick(a, b)
                            .row(i)
                            .iter()
                            .map(|&d| self.mismatch.own_term(side, d))
                            .collect::<Vec<_>>()
                    };
                    (0..marginals[side].len()).map(|i| dot(&terms(i), &marginals[side])).collect::<Vec<_>>()
                });
                let cross = product(a, &plan_times(b_transposed));
                rows.with_min_len(MIN_TASK_ROWS).for_each(|(i, sums)| {
                    let terms = sums.iter_mut().zip(cross.row(i)).zip(&of_b);
                    terms.for_each(|((sum, cross), of_b)| *sum += share * (of_a[i] + of_b - weight * cross));
                });
            } else {
                rows.for_each(|(i, sums)| {
                    for (j, sum) in sums.iter_mut().enumerate() {
                        checkpoint();
                        let terms =
                            entries.iter().map(|&(k, l, mass)| mass * self.mismatch.of(a[(i, k)], b[(j, l)]));
                        *sum += share * terms.sum::<f64>();
                    }
                });
            }
        }
        sums
    }
}

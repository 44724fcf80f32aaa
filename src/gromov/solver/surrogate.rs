//! The *surrogate* of a large Gromov-Wasserstein problem: the same problem on low-rank approximations d̃ of
//! its distances. A Monte Carlo estimate corrects the distortion of its plan to that of the true distances:
//!
//! ```text
//! correction = the mean over (i, j) and (k, l), drawn from π, of (d_ik − d′_jl)² − (d̃_ik − d̃′_jl)²
//! ```

use rayon::prelude::*;

use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::landmarks::factorise;
use crate::gromov::space::{Distances, Space};
use crate::model::{Cost, Side};
use crate::plan::GibbsPlan;
use crate::strategy::solvers::MAX_CHEAP_FACTORS;

/// The number of pairs (i, j) drawn from a Gromov-Wasserstein plan that was solved on approximate distances,
/// to estimate its true distortion. Each is compared with every one of `SECOND_PAIRS` other pairs. They are
/// the fewer because on a graph each costs a search.
const FIRST_PAIRS: usize = 512;
/// To estimate the true distortion of a plan solved on approximate distances, two independent samples of
/// pairs are drawn from it and compared. This is the size of the second, and `FIRST_PAIRS` that of the first.
const SECOND_PAIRS: usize = 2_048;
/// When a Gromov-Wasserstein plan's distortion is estimated by sampling, the reported error is this many
/// standard errors.
const STANDARD_ERRORS: f64 = 3.0;
/// The largest relative error at which Gromov-Wasserstein takes steps on low-rank approximations of the
/// distances. Beyond it they pose too different a problem, and are used only if the exact distances are too
/// large to store.
pub(crate) const MAX_DISTANCE_ERROR: f64 = 0.45;

/// A Gromov-Wasserstein problem with its distances replaced by low-rank approximations, so that each outer
/// step needs only linear memory.
pub(crate) struct Surrogate {
    pub problem: GromovProblem,
    /// The root mean square error of the low-rank distances divided by the standard deviation of the true
    /// ones, on the side where that ratio is larger.
    pub distance_error: f64,
}

/// A sampled estimate of the true distortion minus that under low-rank approximations of the distances, for a
/// plan of mass 1. The default, all zeros, is for a plan that was solved on the exact distances.
#[derive(Clone, Copy, Default)]
pub(crate) struct SurrogateCorrection {
    /// The amount to add to a plan's distortion under approximate distances, to estimate its true distortion.
    pub distortion: f64,
    /// Three standard errors of the sampled estimate of a plan's true distortion, or ∞ if the plan could not
    /// be sampled.
    pub error: f64,
    /// The root mean square error of the low-rank distances over the standard deviation of the true ones,
    /// copied from [`Surrogate::distance_error`].
    pub distance_error: f64,
}

impl Surrogate {
    /// Approximates both spaces of `problem` by factors of rank at most `max_rank`. A squared Euclidean cloud
    /// of low dimension keeps its exact factors. Returns `None` if a matrix decomposition fails.
    ///
    /// The problem must satisfy [`has_surrogate`](GromovProblem::has_surrogate).
    pub fn new(problem: &GromovProblem, max_rank: usize) -> Option<Self> {
        let approximate = |space: &Space| {
            if matches!(&space.distances, Distances::Between(points, Cost::SqEuclidean)
                if points.ncols() <= MAX_CHEAP_FACTORS)
            {
                return Some((space.clone(), 0.0));
            }
            let (factors, error) = factorise(space, max_rank)?;
            Some((
                Space { distances: Distances::Factored(factors, space.points().cloned()), ..space.clone() },
                error,
            ))
        };
        let (a, b) = rayon::join(|| approximate(&problem.spaces[0]), || approximate(&problem.spaces[1]));
        let ((a, error_a), (b, error_b), mut problem) = (a?, b?, problem.clone());
        problem.spaces = [a, b];
        Some(Self { problem, distance_error: error_a.max(error_b) })
    }

    /// Estimates how much the distortion of `plan` under the exact problem `truth` exceeds its distortion
    /// under this low-rank approximation. It samples the difference, whose variance is far lower than that of
    /// either distortion.
    pub fn correction(&self, truth: &GromovProblem, plan: GibbsPlan) -> Result<SurrogateCorrection> {
        let pairs = plan.draw(Side::A, FIRST_PAIRS + SECOND_PAIRS, 0)?;
        let (first, second) = pairs.split_at(FIRST_PAIRS.min(pairs.len() / 2));
        let gaps = |problem: &GromovProblem, pair: [usize; 2]| {
            let [a, b] = Side::BOTH.map(|side| problem.spaces[side].distances_from(pair[side]));
            second.iter().map(|&[k, l]| (a.to(k) - b.to(l)).powi(2)).collect::<Vec<_>>()
        };
        let row = |&pair: &[usize; 2]| {
            gaps(truth, pair).iter().zip(gaps(&self.problem, pair)).map(|(truth, own)| truth - own).collect()
        };
        let differences: Vec<Vec<f64>> = first.par_iter().map(row).collect();
        let rows: Vec<f64> = differences.iter().map(|row| mean(row.iter().copied())).collect();
        let columns: Vec<f64> =
            (0..second.len()).map(|at| mean(differences.iter().map(|row| row[at]))).collect();
        let distortion = mean(rows.iter().copied());
        let squared_error = |means: &[f64]| {
            mean(means.iter().map(|own| (own - distortion).powi(2))) / (means.len() as f64 - 1.0)
        };
        let error = STANDARD_ERRORS * (squared_error(&rows) + squared_error(&columns)).sqrt();
        // If too few pairs could be drawn from the plan, the error is NaN. Report no correction and an
        // infinite error.
        let (distortion, error) = if error.is_nan() { (0.0, f64::INFINITY) } else { (distortion, error) };
        Ok(SurrogateCorrection { distortion, error, distance_error: self.distance_error })
    }
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

//! A large problem's stand-in, on distances of low rank, and how far its distortion is from the true one.

use rayon::prelude::*;

use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::landmarks::factorise;
use crate::gromov::space::{Distances, Space};
use crate::model::{Cost, Side};
use crate::plan::GibbsPlan;
use crate::strategy::solvers::MAX_CHEAP_FACTORS;

/// The distortion is a mean over two pairs of the plan, which are drawn apart: this many first pairs, each of which takes
/// a search of a graph, against this many second ones.
const FIRST_PAIRS: usize = 512;
const SECOND_PAIRS: usize = 2_048;
/// The stated error is this many standard errors.
const STANDARD_ERRORS: f64 = 3.0;
/// A surrogate whose distances are further off solves too different a problem, and is used only where nothing else fits.
pub(crate) const MAX_DISTANCE_ERROR: f64 = 0.45;

pub(crate) struct Surrogate {
    pub problem: GromovProblem,
    /// As [`GromovSolution::distance_error`](crate::GromovSolution::distance_error).
    pub distance_error: f64,
}

/// What the true distances add to the distortion of a plan of mass 1, to within an error.
#[derive(Clone, Copy, Default)]
pub(crate) struct Correction {
    pub distortion: f64,
    pub error: f64,
    pub distance_error: f64,
}

impl Surrogate {
    /// For a problem that [`has_surrogate`](GromovProblem::has_surrogate), unless a decomposition fails.
    pub fn new(problem: &GromovProblem, max_rank: usize) -> Option<Self> {
        let approximate = |space: &Space| {
            if matches!(&space.distances, Distances::Between(points, Cost::SqEuclidean) if points.ncols() <= MAX_CHEAP_FACTORS)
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

    /// Samples the difference between the two distortions, which varies far less than either.
    pub fn correction(&self, truth: &GromovProblem, plan: GibbsPlan) -> Result<Correction> {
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
        // A plan that is too broken to draw from leaves the distortion unknown.
        let (distortion, error) = if error.is_nan() { (0.0, f64::INFINITY) } else { (distortion, error) };
        Ok(Correction { distortion, error, distance_error: self.distance_error })
    }
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

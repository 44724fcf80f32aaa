//! Low-rank [`Factors`] for any symmetric distances, fitted to the distances to a few *landmark* points. It
//! is a least-squares variant of the Nyström approximation, in time and memory linear in the number of
//! points.
//!
//! With C the N×L matrix of distances to the L landmarks:
//!
//! ```text
//! u_i = (1, the leading principal components of row i of C, whitened under the weights)
//! G   = argmin Σ_il weight_i (u_iᵀ G u_landmark(l) − C_il)², then symmetrised
//! ```
//!
//! There are several landmarks per coordinate, so the fit averages out what a low rank cannot represent,
//! whereas Nyström's formula would interpolate it.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::Space;
use super::factors::Factors;
use crate::numeric::{Matrix, checkpoint};

/// When a space's distances are approximated by low-rank factors, the ranks tried are the multiples of this.
/// The first that meets `TARGET_ERROR` is used, or else the most accurate. A pass costs about one
/// multiply-add per pair for each unit of rank.
const RANK_STEP: usize = 16;
/// A low-rank approximation of a space's distances stops growing in rank once its root mean square error is
/// at most this fraction of the standard deviation of the distances.
const TARGET_ERROR: f64 = 0.03;
/// Low-rank factors are fitted to the distances to a few landmark points. This many per unit of the maximum
/// rank are sampled in proportion to mass. They represent the bulk of the measure.
const LANDMARKS_BY_MASS: usize = 3;
/// Low-rank factors are fitted to the distances to a few landmark points. This many per unit of the maximum
/// rank are added by farthest-point sampling. They cover outliers and small components.
const FARTHEST_LANDMARKS: usize = 1;
/// For every this many landmark points that are sampled by mass to fit low-rank distances, one more point is
/// sampled and held out of the fit, to measure its error.
const HOLD_OUT_PERIOD: usize = 6;
/// In fitting low-rank factors to a space's distances, an eigenvalue of the covariance, or a squared singular
/// value, below this fraction of the largest is treated as rounding error and dropped.
const NEGLIGIBLE_EIGENVALUE: f64 = 1e-13;
/// The iteration limit of the eigendecomposition and the SVD that fit low-rank factors to a space's
/// distances. It only guards against an endless loop.
const MAX_ITERATIONS: usize = 100_000;
/// The number of points per block in the matrix products that fit low-rank factors to the distances to a few
/// landmark points.
const TASK_ROWS: usize = 1_024;

/// Fits factors of rank at most `max_rank`, which must be a multiple of 16, to the distances of `space`.
///
/// Returns the factors and their relative error: the root mean square error on held-out points, divided by
/// the standard deviation of the distances. Returns `None` if a decomposition fails or the error is not
/// finite.
pub(crate) fn factorise(space: &Space, max_rank: usize) -> Option<(Factors, f64)> {
    let (len, probabilities) = (space.len(), space.probabilities());
    let by_mass = LANDMARKS_BY_MASS * max_rank;
    let count = by_mass + by_mass / HOLD_OUT_PERIOD;
    let spread = space.spread_sample(count);
    let is_whole = probabilities.iter().filter(|&&share| share > 0.0).count() <= count;
    let is_held_out = |at: usize| at % (HOLD_OUT_PERIOD + 1) == HOLD_OUT_PERIOD / 2;
    let part = |held_out: bool| {
        spread.iter().enumerate().filter(move |point| is_whole || is_held_out(point.0) == held_out)
    };
    // If a few heavy points absorb the sample, none may be left to hold out. Test on the sample itself then.
    let mut tests: Vec<(usize, f64)> = part(true).map(|point| *point.1).collect();
    if tests.is_empty() {
        tests.clone_from(&spread);
    }
    let mut landmarks: Vec<usize> = part(false).map(|point| point.1.0).collect();
    let mut columns = distances_to(space, &landmarks);
    add_farthest(space, &probabilities, FARTHEST_LANDMARKS * max_rank, &mut landmarks, &mut columns);

    // `centred` holds the distances to the landmarks, with a column per point and a row per landmark.
    let by_point = Matrix::from_fn(len, landmarks.len(), |i, l| columns[l][i]);
    let mut centred = DMatrix::from_vec(landmarks.len(), len, by_point.into_vec());
    drop(columns);
    let means = &centred * DVector::from_column_slice(&probabilities);
    centred.column_iter_mut().for_each(|mut point| point -= &means);
    let components =
        covariance(&centred, &probabilities).try_symmetric_eigen(f64::EPSILON, MAX_ITERATIONS)?;
    let mut order: Vec<usize> = (0..landmarks.len()).collect();
    order.sort_by(|&k, &l| components.eigenvalues[l].total_cmp(&components.eigenvalues[k]));
    let least = NEGLIGIBLE_EIGENVALUE * components.eigenvalues[order[0]];
    order.retain(|&k| components.eigenvalues[k] > least);
    order.truncate(max_rank);
    // `scaled(power)` has a row per kept eigenvector, times its eigenvalue to that power. If none is kept,
    // because the distances do not vary, a single row of zeros avoids empty matrices.
    let scaled = |power: f64| {
        DMatrix::from_fn(order.len().max(1), landmarks.len(), |k, l| {
            order
                .get(k)
                .map_or(0.0, |&k| components.eigenvectors[(l, k)] * components.eigenvalues[k].powf(power))
        })
    };
    let whitening = scaled(-0.5);
    let mut coordinates = DMatrix::zeros(whitening.nrows(), len);
    for first in (0..len).step_by(TASK_ROWS) {
        checkpoint();
        let count = TASK_ROWS.min(len - first);
        whitening.mul_to(&centred.columns(first, count), &mut coordinates.columns_mut(first, count));
    }
    // Project the landmark distances onto u = (1, coordinates), whose entries are orthonormal under the
    // weights. Row 0 is their mean.
    let mut projection = scaled(0.5).insert_row(0, 0.0);
    projection.set_row(0, &means.transpose());

    let truth = distances_to(space, &tests.iter().map(|test| test.0).collect::<Vec<_>>());
    let mut best: Option<(Factors, f64)> = None;
    for rank in (RANK_STEP..=max_rank).step_by(RANK_STEP).map(|rank| rank.min(coordinates.nrows())) {
        checkpoint();
        let at_landmarks = DMatrix::from_fn(rank + 1, landmarks.len(), |k, l| {
            if k == 0 { 1.0 } else { coordinates[(k - 1, landmarks[l])] }
        });
        let svd = at_landmarks.try_svd(true, true, f64::EPSILON, MAX_ITERATIONS)?;
        let cutoff = NEGLIGIBLE_EIGENVALUE.sqrt() * svd.singular_values.max();
        let form = projection.rows(0, rank + 1) * svd.pseudo_inverse(cutoff).ok()?;
        let factors = Factors {
            coordinates: Matrix::from_fn(len, rank, |i, k| coordinates[(k, i)]),
            form: (&form + form.transpose()) / 2.0,
        };
        let error = relative_error(&factors, &probabilities, &tests, &truth);
        if best.as_ref().is_none_or(|best| error < best.1) {
            best = Some((factors, error));
        }
        if error <= TARGET_ERROR {
            break;
        }
    }
    best.filter(|best| best.1.is_finite())
}

/// Returns, for each of `sources`, its distances to all the points of `space`.
fn distances_to(space: &Space, sources: &[usize]) -> Vec<Vec<f64>> {
    sources.par_iter().map(|&source| space.distances_from(source).all()).collect()
}

/// Appends up to `count` landmarks by farthest-point sampling among the points with mass, and appends each
/// one's distances to all points to `columns`.
fn add_farthest(
    space: &Space,
    probabilities: &[f64],
    count: usize,
    landmarks: &mut Vec<usize>,
    columns: &mut Vec<Vec<f64>>,
) {
    let mut gaps: Vec<f64> =
        probabilities.iter().map(|&share| if share > 0.0 { f64::INFINITY } else { 0.0 }).collect();
    let approach = |gaps: &mut [f64], column: &[f64]| {
        gaps.iter_mut().zip(column).for_each(|(gap, own)| *gap = gap.min(*own))
    };
    columns.iter().for_each(|column| approach(&mut gaps, column));
    for _ in 0..count {
        landmarks.iter().for_each(|&landmark| gaps[landmark] = 0.0);
        let farthest = (0..gaps.len()).max_by(|&i, &k| gaps[i].total_cmp(&gaps[k]));
        let Some(farthest) = farthest.filter(|&i| gaps[i] > 0.0) else { return };
        landmarks.push(farthest);
        columns.push(space.distances_from(farthest).all());
        approach(&mut gaps, &columns[columns.len() - 1]);
    }
}

/// Returns the weighted covariance `Σ_i probabilities[i] c_i c_iᵀ`, where `c_i` is column `i` of `centred`.
fn covariance(centred: &DMatrix<f64>, probabilities: &[f64]) -> DMatrix<f64> {
    let part = |(task, probabilities): (usize, &[f64])| {
        checkpoint();
        let own = centred.columns(task * TASK_ROWS, probabilities.len());
        own * DMatrix::from_fn(probabilities.len(), own.nrows(), |i, l| probabilities[i] * own[(l, i)])
    };
    probabilities
        .par_chunks(TASK_ROWS)
        .enumerate()
        .with_max_len(1)
        .map(part)
        .reduce_with(|x, y| x + y)
        .unwrap_or_default()
}

/// Returns the weighted root mean square error of `factors`, divided by the standard deviation of the true
/// distances. `tests` lists `(point, weight)`, and `truth[t]` has the true distances from `tests[t]` to all
/// points.
fn relative_error(
    factors: &Factors,
    probabilities: &[f64],
    tests: &[(usize, f64)],
    truth: &[Vec<f64>],
) -> f64 {
    let total: f64 = tests.iter().map(|test| test.1).sum();
    let mean_of = |value: &(dyn Fn(&DVector<f64>, usize, f64) -> f64 + Sync)| {
        let row = |(&(i, weight), truth): (&(usize, f64), &Vec<f64>)| {
            checkpoint();
            let coefficients = factors.row_coefficients(i);
            weight / total
                * (0..probabilities.len())
                    .map(|k| probabilities[k] * value(&coefficients, k, truth[k]))
                    .sum::<f64>()
        };
        tests.par_iter().zip(truth).map(row).collect::<Vec<_>>().iter().sum::<f64>()
    };
    let mean = mean_of(&|_, _, distance| distance);
    let variance = mean_of(&|_, _, distance| (distance - mean).powi(2));
    let error = mean_of(&|coefficients, k, distance| (factors.distance(coefficients, k) - distance).powi(2));
    if variance > 0.0 { (error / variance).sqrt() } else { 0.0 }
}

//! [`Factors`] for any symmetric distances, from those to a few *landmarks*, in time and memory linear in the points.
//!
//! With C the distances to the landmarks, the coordinates are C's leading principal components under the weights. G is
//! then fitted to C by least squares. There are several landmarks to each coordinate, so the fit averages out what a low
//! rank cannot hold, where Nyström's formula would interpolate it.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::Space;
use super::factors::Factors;
use crate::numeric::{Matrix, checkpoint};

/// The rank is a multiple of this: the lowest that meets the target, or else the most that is allowed. A pass takes about
/// that many multiply-adds a pair.
const RANK_STEP: usize = 16;
const TARGET_ERROR: f64 = 0.03;
/// For each unit of the highest rank: the landmarks that are spread by mass, and then those that are each the farthest from
/// all before. The first stand for the measure, and the second reach outliers and small components.
const LANDMARKS_BY_MASS: usize = 3;
const FARTHEST_LANDMARKS: usize = 1;
/// One more point by mass is held out for each this many, to measure the error.
const HOLD_OUT_PERIOD: usize = 6;
/// A principal component or a singular value under this share of the largest, in squares, is rounding.
const NEGLIGIBLE: f64 = 1e-13;
/// Only a guard against a decomposition that never ends.
const MAX_ITERATIONS: usize = 100_000;
/// Rows of one task in the products with C.
const TASK_ROWS: usize = 1_024;

/// Factors of up to `max_rank`, a multiple of 16, and the root mean square of their error over the standard deviation of the
/// distances.
pub(crate) fn factorise(space: &Space, max_rank: usize) -> Option<(Factors, f64)> {
    let (len, shares) = (space.len(), space.shares());
    let by_mass = LANDMARKS_BY_MASS * max_rank;
    let count = by_mass + by_mass / HOLD_OUT_PERIOD;
    let spread = space.spread_sample(count);
    let is_whole = shares.iter().filter(|&&share| share > 0.0).count() <= count;
    let is_held_out = |at: usize| at % (HOLD_OUT_PERIOD + 1) == HOLD_OUT_PERIOD / 2;
    let part = |held_out: bool| {
        spread.iter().enumerate().filter(move |point| is_whole || is_held_out(point.0) == held_out)
    };
    // A point heavy enough to be drawn many times can leave none to hold out.
    let mut tests: Vec<(usize, f64)> = part(true).map(|point| *point.1).collect();
    if tests.is_empty() {
        tests.clone_from(&spread);
    }
    let mut landmarks: Vec<usize> = part(false).map(|point| point.1.0).collect();
    let mut columns = distances_to(space, &landmarks);
    add_farthest(space, &shares, FARTHEST_LANDMARKS * max_rank, &mut landmarks, &mut columns);

    // A column per point, and a row per landmark.
    let by_point = Matrix::from_fn(len, landmarks.len(), |i, l| columns[l][i]);
    let mut centred = DMatrix::from_vec(landmarks.len(), len, by_point.into_vec());
    drop(columns);
    let means = &centred * DVector::from_column_slice(&shares);
    centred.column_iter_mut().for_each(|mut point| point -= &means);
    let components = covariance(&centred, &shares).try_symmetric_eigen(f64::EPSILON, MAX_ITERATIONS)?;
    let mut order: Vec<usize> = (0..landmarks.len()).collect();
    order.sort_by(|&k, &l| components.eigenvalues[l].total_cmp(&components.eigenvalues[k]));
    let least = NEGLIGIBLE * components.eigenvalues[order[0]];
    order.retain(|&k| components.eigenvalues[k] > least);
    order.truncate(max_rank);
    // With no spread at all, one coordinate of zeros keeps the shapes whole.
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
    // The projection of C on u, which is orthonormal under the weights.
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
        let cutoff = NEGLIGIBLE.sqrt() * svd.singular_values.max();
        let form = projection.rows(0, rank + 1) * svd.pseudo_inverse(cutoff).ok()?;
        let factors = Factors {
            coordinates: Matrix::from_fn(len, rank, |i, k| coordinates[(k, i)]),
            form: (&form + form.transpose()) / 2.0,
        };
        let error = relative_error(&factors, &shares, &tests, &truth);
        if best.as_ref().is_none_or(|best| error < best.1) {
            best = Some((factors, error));
        }
        if error <= TARGET_ERROR {
            break;
        }
    }
    best.filter(|best| best.1.is_finite())
}

fn distances_to(space: &Space, sources: &[usize]) -> Vec<Vec<f64>> {
    sources.par_iter().map(|&source| space.distances_from(source).all()).collect()
}

fn add_farthest(
    space: &Space,
    shares: &[f64],
    count: usize,
    landmarks: &mut Vec<usize>,
    columns: &mut Vec<Vec<f64>>,
) {
    let mut gaps: Vec<f64> =
        shares.iter().map(|&share| if share > 0.0 { f64::INFINITY } else { 0.0 }).collect();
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

/// Σ_i shares_i c_i c_iᵀ over the columns.
fn covariance(centred: &DMatrix<f64>, shares: &[f64]) -> DMatrix<f64> {
    let part = |(task, shares): (usize, &[f64])| {
        checkpoint();
        let own = centred.columns(task * TASK_ROWS, shares.len());
        own * DMatrix::from_fn(shares.len(), own.nrows(), |i, l| shares[i] * own[(l, i)])
    };
    shares
        .par_chunks(TASK_ROWS)
        .enumerate()
        .with_max_len(1)
        .map(part)
        .reduce_with(|x, y| x + y)
        .unwrap_or_default()
}

/// `truth` has the distances from each of the `tests`.
fn relative_error(factors: &Factors, shares: &[f64], tests: &[(usize, f64)], truth: &[Vec<f64>]) -> f64 {
    let total: f64 = tests.iter().map(|test| test.1).sum();
    let mean_of = |value: &(dyn Fn(&DVector<f64>, usize, f64) -> f64 + Sync)| {
        let row = |(&(i, weight), truth): (&(usize, f64), &Vec<f64>)| {
            checkpoint();
            let image = factors.image(i);
            weight / total * (0..shares.len()).map(|k| shares[k] * value(&image, k, truth[k])).sum::<f64>()
        };
        tests.par_iter().zip(truth).map(row).collect::<Vec<_>>().iter().sum::<f64>()
    };
    let mean = mean_of(&|_, _, distance| distance);
    let variance = mean_of(&|_, _, distance| (distance - mean).powi(2));
    let error = mean_of(&|image, k, distance| (factors.distance(image, k) - distance).powi(2));
    if variance > 0.0 { (error / variance).sqrt() } else { 0.0 }
}

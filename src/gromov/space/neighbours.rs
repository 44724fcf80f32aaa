//! Exact k-nearest-neighbour search within one cloud. The CPU's top-k kernels propose candidates, which are
//! verified in f64, with a brute-force search as the fallback for any point that fails.

use rayon::prelude::*;

use crate::device::{Device, Precision};
use crate::error::Result;
use crate::model::{Cost, Geometry, Side, Spread};
use crate::numeric::{Matrix, checkpoint};
use crate::ops::{Accuracy, Pass, Prepared};
use crate::strategy::solvers::MIN_NEIGHBOUR_KERNEL_POINTS;

/// In the k-nearest-neighbour search, the top-k kernels return this many more candidates than the k needed,
/// so that a few ties at the k-th distance do not force a brute-force search.
const SPARE_CANDIDATES: usize = 8;
/// The k-nearest-neighbour search trusts the top-k kernels' candidates for a point only if their squared
/// distances have at most this relative error. Otherwise it searches by brute force.
const KERNEL_ERROR: f64 = 1e-10;

/// Returns the indices of each point's `k` nearest other points, in no particular order. Ties in distance go
/// to the lower index.
pub(crate) fn nearest(points: &Matrix, k: usize) -> Result<Vec<Vec<u32>>> {
    let len = points.nrows();
    let squared = |i: usize, j: usize| Cost::SqEuclidean.between(points.row(i), points.row(j));
    // `among` returns the k points of `others` that are nearest to point i, and the largest of their squared
    // distances.
    let among = |i: usize, others: &mut dyn Iterator<Item = usize>| {
        // Sort by f64 bit patterns, which for non-negative numbers are in numerical order.
        let mut others: Vec<_> =
            others.filter(|&j| j != i).map(|j| (squared(i, j).to_bits(), j as u32)).collect();
        if k < others.len() {
            others.select_nth_unstable(k);
            others.truncate(k);
        }
        let reach = others.iter().max().map_or(0.0, |other| f64::from_bits(other.0));
        (others.iter().map(|other| other.1).collect(), reach)
    };
    let count = k.saturating_add(1 + SPARE_CANDIDATES);
    let lists = if len >= MIN_NEIGHBOUR_KERNEL_POINTS && count < len / 4 {
        candidates(points, count)?
    } else {
        vec![Vec::new(); len]
    };
    let row = |(i, list): (usize, Vec<(usize, f64)>)| {
        checkpoint();
        let (found, reach) = among(i, &mut list.iter().map(|candidate| candidate.0));
        // Every point that the kernels left out is at least as far as their farthest candidate. So the result
        // is exact if their distances are accurate and some candidate is clearly beyond the k-th nearest.
        let is_accurate = list.iter().all(|&(j, own)| (own - squared(i, j)).abs() <= KERNEL_ERROR * own);
        let is_complete = list.iter().any(|&(_, own)| own > reach * (1.0 + 4.0 * KERNEL_ERROR));
        if is_accurate && is_complete { found } else { among(i, &mut (0..len)).0 }
    };
    Ok(lists.into_par_iter().enumerate().map(row).collect())
}

/// Returns each point's `count` nearest points, itself included, as `(index, squared distance)` from the
/// CPU's f64 top-k kernel.
fn candidates(points: &Matrix, count: usize) -> Result<Vec<Vec<(usize, f64)>>> {
    let (clouds, ones) = ([points.clone(), points.clone()], vec![1.0; points.nrows()]);
    let scale = Spread::of_cloud(points, &ones).median_squared_radius;
    // A tolerance of 0 stops the kernels from expanding |x − y|² into inner products, which would lose the
    // digits of short distances to cancellation.
    let accuracy =
        Accuracy { epsilon: if scale.is_normal() { scale } else { 1.0 }, tolerance: 0.0, may_truncate: true };
    let geometry = Geometry::Clouds { points: clouds, cost: Cost::SqEuclidean };
    let operators = Device::cpu(Precision::F64).upload(&Prepared::new(geometry, [&ones; 2]), accuracy)?;
    let (bias, mut lists) = (vec![0.0; ones.len()], vec![Vec::with_capacity(count); ones.len()]);
    operators.best(Pass::exact(Side::A, accuracy.epsilon, &bias), count, &mut |entry| {
        lists[entry.row].push((entry.column, -entry.score));
        Ok(())
    })?;
    Ok(lists)
}

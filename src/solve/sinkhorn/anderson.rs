//! Anderson acceleration of the map from one potential of b to the next, safeguarded on the dual value.
//!
//! The next potential is the combination of the last few plain steps whose changes cancel best. A mixed
//! potential that lowers the dual is dropped for the plain step before it, so the dual never falls by
//! more than its rounding.

use std::collections::VecDeque;

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use crate::numeric::statistics::dot;

/// Plain steps in a mixture. More gain few iterations, and the least squares grow with its square.
const MEMORY: usize = 10;
/// Keeps the least squares well posed, relative to the size of its terms.
const RIDGE: f64 = 1e-8;
/// A mixture that leaves more than this share of the squared change has found nothing to cancel.
const DRIFT_THRESHOLD: f64 = 0.9;

/// The step along a drift stops doubling here, at about 10¹² plain steps.
const MAX_DOUBLINGS: i32 = 40;

/// Points that are worked on together, so that all their steps stay in the cache.
const BLOCK: usize = 512;
/// Fewer blocks are done before another thread wakes.
const MIN_PARALLEL_BLOCKS: usize = 16;

/// One plain Sinkhorn step.
struct PlainStep {
    /// Where the plain step led.
    image: Vec<f64>,
    /// That, less where it started, over ε.
    change: Vec<f64>,
}

/// What the safeguard compares two iterates by.
#[derive(Clone, Copy)]
pub(crate) struct Merit {
    pub dual: f64,
    /// Differences of the dual below this are rounding.
    pub uncertainty: f64,
    pub residual: f64,
}

pub(crate) struct Anderson {
    memory: usize,
    steps: VecDeque<PlainStep>,
    /// Of the last iterate that was kept, if the current one is mixed.
    last_merit: Option<Merit>,
    /// The plain step that the current iterate took the place of, if that came from elsewhere.
    replaced: Option<Vec<f64>>,
    /// How many times in a row no mixture has cancelled the change.
    drifts: i32,
}

impl Default for Anderson {
    fn default() -> Self {
        Self::with_memory(MEMORY)
    }
}

impl Anderson {
    pub fn with_memory(memory: usize) -> Self {
        Self { memory, steps: VecDeque::new(), last_merit: None, replaced: None, drifts: 0 }
    }

    /// With no steps yet, and the safeguard on a potential that was proposed in place of the plain step to `image`.
    pub fn guarding(image: Vec<f64>, merit: Merit) -> Self {
        Self { last_merit: Some(merit), replaced: Some(image), ..Self::default() }
    }

    /// If the current iterate is a mixture that did harm, the plain step to take in its place.
    pub fn safeguard(&mut self, merit: Merit) -> Option<Vec<f64>> {
        let (last, replaced) = (self.last_merit.take()?, self.replaced.take());
        // Where the dual cannot tell the two apart, the residual decides.
        let gain = merit.dual - last.dual;
        if gain > last.uncertainty || gain >= -last.uncertainty && merit.residual < 2.0 * last.residual {
            return None;
        }
        let plain = replaced.or_else(|| Some(self.steps.pop_back()?.image))?;
        *self = Self::with_memory(self.memory);
        Some(plain)
    }

    /// The next potential, given the plain step from `start` to `image`. `weights` weigh the points, and
    /// `confine(point, mixed, plain)` keeps each in its domain.
    pub fn mix(
        &mut self,
        start: &[f64],
        image: Vec<f64>,
        epsilon: f64,
        weights: &[f64],
        merit: Merit,
        confine: impl Fn(usize, f64, f64) -> f64,
    ) -> Vec<f64> {
        if self.steps.len() == self.memory {
            self.steps.pop_front();
        }
        let change =
            image.iter().zip(start).map(|(to, from)| ((to - from) / epsilon).clamp(-1e100, 1e100)).collect();
        let mut mixed = image.clone();
        self.steps.push_back(PlainStep { image, change });
        let Some((coefficients, uncancelled)) = self.coefficients(weights) else { return mixed };

        // Where a group of points exchanges almost no mass with the rest, its potentials drift at a constant rate
        // until it does. No mixture cancels that, so the step along it doubles each time.
        self.drifts = if uncancelled > DRIFT_THRESHOLD { (self.drifts + 1).min(MAX_DOUBLINGS) } else { 0 };
        let drift_step = epsilon * (2f64.powi(self.drifts) - 1.0);
        let newest = &self.steps[self.steps.len() - 1];
        let combine = |(block, mixed): (usize, &mut [f64])| {
            let (new_images, new_changes) = (&newest.image[block * BLOCK..], &newest.change[block * BLOCK..]);
            mixed.iter_mut().zip(new_changes).for_each(|(mixed, change)| *mixed += drift_step * change);
            for (step, coefficient) in self.steps.iter().zip(&coefficients) {
                let images = step.image[block * BLOCK..].iter().zip(new_images);
                let changes = step.change[block * BLOCK..].iter().zip(new_changes);
                for ((mixed, images), changes) in mixed.iter_mut().zip(images).zip(changes) {
                    *mixed += coefficient * (images.0 - images.1 + drift_step * (changes.0 - changes.1));
                }
            }
        };
        mixed.par_chunks_mut(BLOCK).enumerate().with_min_len(MIN_PARALLEL_BLOCKS).for_each(combine);
        for (i, mixed) in mixed.iter_mut().enumerate() {
            *mixed = confine(i, *mixed, newest.image[i]);
        }
        self.last_merit = Some(merit);
        mixed
    }

    /// The γ that minimises the weighted norm of `newest change + Σ γ_k (change k − newest change)`, and the
    /// share of the newest change's squared norm that it leaves.
    fn coefficients(&self, weights: &[f64]) -> Option<(DVector<f64>, f64)> {
        let older = self.steps.len().checked_sub(1).filter(|&older| older > 0)?;
        let blocks = weights.par_chunks(BLOCK).enumerate().with_min_len(MIN_PARALLEL_BLOCKS);
        let products: Vec<_> = blocks.map(|(block, weights)| self.products(block * BLOCK, weights)).collect();
        let products = products.into_iter().reduce(|total, block| total + block)?;
        let product = |k: usize, l: usize| products[(k.max(l), k.min(l))];

        let (size, projections) = (product(older, older), DVector::from_fn(older, |k, _| product(k, older)));
        // Cholesky reads the lower triangle alone.
        let mut gram = DMatrix::from_fn(older, older, |k, l| if l <= k { product(k, l) } else { 0.0 });
        for k in 0..older {
            gram[(k, k)] += RIDGE * (gram[(k, k)] + size);
        }
        let coefficients = gram.cholesky()?.solve(&projections);
        let uncancelled = 1.0 - coefficients.dot(&projections) / size;
        uncancelled.is_finite().then_some((coefficients, uncancelled))
    }

    /// The lower triangle of the weighted inner products, over the points from `first` on, among each older change's
    /// distance to the newest, and then the newest.
    fn products(&self, first: usize, weights: &[f64]) -> DMatrix<f64> {
        let (len, older) = (weights.len(), self.steps.len() - 1);
        let newest = &self.steps[older].change[first..];
        let roots: Vec<f64> = weights.iter().map(|share| share.sqrt()).collect();
        let mut columns = Vec::with_capacity((older + 1) * len);
        for step in self.steps.range(..older) {
            columns.extend(
                roots
                    .iter()
                    .zip(newest)
                    .zip(&step.change[first..])
                    .map(|((root, new), old)| root * (new - old)),
            );
        }
        columns.extend(roots.iter().zip(newest).map(|(root, new)| root * new));
        let column = |k: usize| &columns[k * len..][..len];
        DMatrix::from_fn(older + 1, older + 1, |k, l| if l <= k { dot(column(k), column(l)) } else { 0.0 })
    }
}

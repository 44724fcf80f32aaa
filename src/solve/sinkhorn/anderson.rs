//! Anderson acceleration (Anderson, 1965) of the Sinkhorn map `g ↦ T(g)` on the potential of b, safeguarded
//! by the dual objective.
//!
//! With `r_k = T(g_k) − g_k` the change made by each of the last few plain steps, and `n` the newest step:
//!
//! ```text
//! γ      = argmin ‖r_n + Σ_k γ_k (r_k − r_n)‖        (a weighted least-squares problem)
//! g_next = T(g_n) + Σ_k γ_k (T(g_k) − T(g_n))
//! ```
//!
//! If a mixed potential lowers the dual, the plain step `T(g_n)` replaces it, so the dual never falls by more
//! than its rounding error.

use std::collections::VecDeque;

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use crate::numeric::statistics::dot;

/// The default number of past Sinkhorn steps that Anderson mixing combines. A longer history saves few
/// iterations, and the cost of the least-squares problem grows with its square.
const MEMORY: usize = 10;
/// The ridge (Tikhonov) regularisation of Anderson's least-squares problem, relative to the squared norms of
/// its terms. It keeps the Gram matrix positive definite.
const RIDGE: f64 = 1e-8;
/// If the best Anderson combination leaves more than this fraction of the newest step's squared norm
/// uncancelled, the potentials are taken to be moving at a constant rate, and the step size in that direction
/// is doubled.
const DRIFT_THRESHOLD: f64 = 0.9;

/// The most times that Anderson acceleration doubles its step size while the potentials keep moving at a
/// constant rate. 2⁴⁰ is about 10¹² plain steps.
const MAX_DOUBLINGS: i32 = 40;

/// The number of points that Anderson acceleration combines at a time, so that their entries in all stored
/// steps stay in the cache.
const BLOCK: usize = 512;
/// The fewest blocks of points that Anderson mixing gives to one thread. Fewer would be finished before
/// another thread had woken up.
const MIN_PARALLEL_BLOCKS: usize = 16;

/// One unaccelerated Sinkhorn step `g ↦ T(g)`, as stored in the Anderson history.
struct PlainStep {
    /// The potential `T(g)` that one unaccelerated Sinkhorn iteration gives from `g`, in cost units.
    image: Vec<f64>,
    /// The change that one unaccelerated Sinkhorn iteration `T` makes to the potential `g`, in units of ε:
    /// `(T(g) − g) / ε`.
    change: Vec<f64>,
}

/// The measures of an iterate's quality, by which Anderson's safeguard accepts or rejects a mixed step.
#[derive(Clone, Copy)]
pub(crate) struct Merit {
    /// The dual objective, which Anderson's safeguard requires not to fall. A barycenter passes 0, so that
    /// only the residual decides.
    pub dual: f64,
    /// An estimate of the dual objective's rounding and truncation error. Anderson's safeguard treats two
    /// duals that differ by less as equal.
    pub uncertainty: f64,
    /// The relative error of the marginals, by which Anderson's safeguard judges a step when the dual
    /// objective changed by less than its error.
    pub residual: f64,
}

/// The state of Anderson acceleration: the recent plain steps, and what the safeguard needs to undo a mixed
/// one.
pub(crate) struct Anderson {
    /// The most past Sinkhorn steps that Anderson acceleration keeps and combines.
    memory: usize,
    steps: VecDeque<PlainStep>,
    /// The dual objective and residual of the last accepted iterate, against which Anderson's safeguard
    /// checks the current one. `None` if the current iterate is an unaccelerated step and so needs no check.
    last_merit: Option<Merit>,
    /// The unaccelerated Sinkhorn step to fall back on if the safeguard rejects a potential that a round of
    /// approximate iterations (defect correction) proposed. `None` after Anderson mixing, whose history holds
    /// that step.
    replaced: Option<Vec<f64>>,
    /// The number of consecutive iterations in which the potentials moved at a constant rate, which Anderson
    /// mixing cannot cancel. The step size in that direction is `2^drifts`.
    drifts: i32,
}

impl Default for Anderson {
    fn default() -> Self {
        Self::with_memory(MEMORY)
    }
}

impl Anderson {
    /// Returns an Anderson accelerator with an empty history that holds at most `memory` steps.
    pub fn with_memory(memory: usize) -> Self {
        Self { memory, steps: VecDeque::new(), last_merit: None, replaced: None, drifts: 0 }
    }

    /// Returns an Anderson accelerator with an empty history, whose safeguard will check a potential that
    /// another method proposed. If that potential is worse than `merit`, the safeguard falls back on the
    /// plain step's result, `image`.
    pub fn with_fallback(image: Vec<f64>, merit: Merit) -> Self {
        Self { last_merit: Some(merit), replaced: Some(image), ..Self::default() }
    }

    /// Checks the current iterate, whose quality is `merit`, against the last accepted one. Returns `None` to
    /// accept it. If an accelerated step lowered the dual, or left it level and doubled the residual, clears
    /// Anderson's history and returns the plain Sinkhorn step to take instead.
    pub fn safeguard(&mut self, merit: Merit) -> Option<Vec<f64>> {
        let (last, replaced) = (self.last_merit.take()?, self.replaced.take());
        // If the two duals are equal within rounding error, accept the iterate unless the residual has
        // doubled.
        let gain = merit.dual - last.dual;
        if gain > last.uncertainty || gain >= -last.uncertainty && merit.residual < 2.0 * last.residual {
            return None;
        }
        let plain = replaced.or_else(|| Some(self.steps.pop_back()?.image))?;
        *self = Self::with_memory(self.memory);
        Some(plain)
    }

    /// Adds the plain Sinkhorn step from `start` to `image` to the history, and returns the Anderson-mixed
    /// next potential.
    ///
    /// `weights` are the points' weights in the least-squares norm, and `merit` is the quality of the iterate
    /// at `start`. `confine(point, mixed, plain)` clamps one mixed value to the domain of that point's
    /// penalty.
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

        // If a group of points exchanges almost no mass with the rest, its potentials drift at a constant
        // rate until it does. No combination of steps cancels a constant change, so the step size along the
        // drift doubles at each iteration.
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

    /// Solves Anderson's least-squares problem. Returns the γ that minimises the weighted norm of
    /// `r_n + Σ γ_k (r_k − r_n)`, where `r_k` is step k's change and `n` the newest step, and the fraction of
    /// `‖r_n‖²` that remains. Returns `None` with fewer than two steps, or if the solve breaks down.
    fn coefficients(&self, weights: &[f64]) -> Option<(DVector<f64>, f64)> {
        let older = self.steps.len().checked_sub(1).filter(|&older| older > 0)?;
        let blocks = weights.par_chunks(BLOCK).enumerate().with_min_len(MIN_PARALLEL_BLOCKS);
        let products: Vec<_> = blocks.map(|(block, weights)| self.products(block * BLOCK, weights)).collect();
        let products = products.into_iter().reduce(|total, block| total + block)?;
        let product = |k: usize, l: usize| products[(k.max(l), k.min(l))];

        let (size, projections) = (product(older, older), DVector::from_fn(older, |k, _| product(k, older)));
        // The Cholesky factorisation reads only the lower triangle.
        let mut gram = DMatrix::from_fn(older, older, |k, l| if l <= k { product(k, l) } else { 0.0 });
        for k in 0..older {
            gram[(k, k)] += RIDGE * (gram[(k, k)] + size);
        }
        let coefficients = gram.cholesky()?.solve(&projections);
        let uncancelled = 1.0 - coefficients.dot(&projections) / size;
        uncancelled.is_finite().then_some((coefficients, uncancelled))
    }

    /// Returns the lower triangle of Anderson's weighted Gram matrix, of the vectors `r_n − r_k`, for each
    /// older step k, followed by `r_n`, the newest step's change. It sums over one block: the `weights.len()`
    /// points that start at `first`.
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

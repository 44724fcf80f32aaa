//! Which strips of columns each row visits, and when that must be worked out again.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use super::kernels::{KernelPass, STRIP, UNREACHABLE};
use crate::model::Side;

/// Rows that always share a list.
pub(crate) const BAND: usize = 16;

/// A block-sparse set of pairs.
pub(crate) struct Pattern {
    /// For each band of rows, its part of `strips`. Neighbours may share one.
    pub lists: Vec<Range<usize>>,
    /// Ascending within a list.
    pub strips: Vec<u32>,
}

impl Pattern {
    pub fn list(&self, band: usize) -> &[u32] {
        &self.strips[self.lists[band].clone()]
    }

    /// Its share of all the pairs.
    pub fn density(&self, columns: usize) -> f64 {
        let visited: usize = self.lists.iter().map(Range::len).sum();
        visited as f64 / (self.lists.len() as f64 * columns.div_ceil(STRIP) as f64)
    }
}

/// What a pattern must keep of each row.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Keep {
    /// All but this share of its weight.
    Mass(f64),
    /// This many of its highest scores.
    Best(usize),
}

/// Finds patterns for one geometry.
pub(crate) trait Finder: Send + Sync {
    fn find(&self, pass: KernelPass, keep: Keep) -> Pattern;
}

/// A denser pattern does not repay its finding.
const MOST_DENSITY: f64 = 0.7;
/// A pattern is found for a slack smaller by 2^MARGIN, so that it outlasts that much drift of the bias.
const MARGIN: f64 = 2.0;
/// After this much drift, in log₂ weight, a dense pass may have become sparse.
const DRIFT_TO_RETRY: f64 = 30.0;

struct Found {
    sharpness: f64,
    bias: Vec<f64>,
    /// The most that it leaves out at that bias.
    slack: f64,
    pattern: Option<Arc<Pattern>>,
}

impl Found {
    /// If the bias changes by amounts that span D in log₂ weight, no share grows by more than 2^D.
    fn serves(&self, pass: KernelPass) -> bool {
        let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
        for (&now, &then) in
            pass.bias.iter().zip(&self.bias).filter(|&(now, then)| now.max(*then) > UNREACHABLE)
        {
            (low, high) = (low.min(now - then), high.max(now - then));
        }
        let allowed = if self.pattern.is_some() { (pass.slack / self.slack).log2() } else { DRIFT_TO_RETRY };
        self.sharpness == pass.sharpness && (high - low) * pass.sharpness <= allowed
    }
}

/// Keeps each side's last pattern for as long as its bound holds.
pub(super) struct Patterns {
    finder: Box<dyn Finder>,
    last: [Mutex<Option<Found>>; 2],
}

impl Patterns {
    pub fn new(finder: Box<dyn Finder>) -> Self {
        Self { finder, last: Side::BOTH.map(|_| Mutex::default()) }
    }

    /// A pattern that leaves out no more than the pass's slack, if one pays.
    pub fn for_mass(&self, pass: KernelPass) -> Option<Arc<Pattern>> {
        if pass.slack <= 0.0 {
            return None;
        }
        // Not locked while finding, because rayon may run another caller's pass on this thread meanwhile.
        let slot = || self.last[pass.side].lock().unwrap_or_else(PoisonError::into_inner);
        let last = slot().take().filter(|last| last.serves(pass));
        let found = last.unwrap_or_else(|| {
            let slack = pass.slack / MARGIN.exp2();
            Found {
                sharpness: pass.sharpness,
                bias: pass.bias.to_vec(),
                slack,
                pattern: self.find(pass, Keep::Mass(slack)),
            }
        });
        slot().insert(found).pattern.clone()
    }

    pub fn find(&self, pass: KernelPass, keep: Keep) -> Option<Arc<Pattern>> {
        Some(self.finder.find(pass, keep))
            .filter(|pattern| pattern.density(pass.bias.len()) <= MOST_DENSITY)
            .map(Arc::new)
    }
}

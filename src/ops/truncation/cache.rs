//! Reuses a pattern from pass to pass, for as long as its bound holds.

use std::sync::{Arc, Mutex, PoisonError};

use super::{Keep, TileSearch};
use crate::model::Side;
use crate::ops::lowering::TilePattern;
use crate::ops::lowering::kernels::{KernelPass, UNREACHABLE};

/// A pattern that keeps more of the pairs saves less time than the search for it takes.
const MAX_DENSITY: f64 = 0.7;
/// A pattern is found for a truncation tolerance smaller by 2^DRIFT_MARGIN, so that it outlasts that much drift of the bias.
const DRIFT_MARGIN: f64 = 2.0;
/// After this much drift, in log₂ weight, a dense pass may have become sparse.
const DRIFT_TO_RETRY: f64 = 30.0;

struct CachedPattern {
    sharpness: f64,
    bias: Vec<f64>,
    /// The largest share of a row's mass that it leaves out at that bias.
    truncation_tolerance: f64,
    /// `None` if it was too dense to use.
    pattern: Option<Arc<TilePattern>>,
}

impl CachedPattern {
    /// If the bias changes by amounts that span D in log₂ weight, no share grows by more than 2^D.
    fn holds_for(&self, pass: KernelPass) -> bool {
        let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
        for (&now, &then) in
            pass.bias.iter().zip(&self.bias).filter(|&(now, then)| now.max(*then) > UNREACHABLE)
        {
            (low, high) = (low.min(now - then), high.max(now - then));
        }
        let allowed = if self.pattern.is_some() {
            (pass.truncation_tolerance / self.truncation_tolerance).log2()
        } else {
            DRIFT_TO_RETRY
        };
        self.sharpness == pass.sharpness && (high - low) * pass.sharpness <= allowed
    }
}

/// Keeps each side's last pattern for as long as its bound holds.
pub(crate) struct PatternCache {
    search: Box<dyn TileSearch>,
    last: [Mutex<Option<CachedPattern>>; 2],
}

impl PatternCache {
    pub fn new(search: Box<dyn TileSearch>) -> Self {
        Self { search, last: Side::BOTH.map(|_| Mutex::default()) }
    }

    /// A pattern that leaves out no more than the pass's truncation tolerance, if one pays.
    pub fn for_mass(&self, pass: KernelPass) -> Option<Arc<TilePattern>> {
        if pass.truncation_tolerance <= 0.0 {
            return None;
        }
        // Not locked while finding, because rayon may run another caller's pass on this thread meanwhile.
        let slot = || self.last[pass.side].lock().unwrap_or_else(PoisonError::into_inner);
        let last = slot().take().filter(|last| last.holds_for(pass));
        let found = last.unwrap_or_else(|| {
            let truncation_tolerance = pass.truncation_tolerance / DRIFT_MARGIN.exp2();
            CachedPattern {
                sharpness: pass.sharpness,
                bias: pass.bias.to_vec(),
                truncation_tolerance,
                pattern: self.find(pass, Keep::Mass(truncation_tolerance)),
            }
        });
        slot().insert(found).pattern.clone()
    }

    pub fn find(&self, pass: KernelPass, keep: Keep) -> Option<Arc<TilePattern>> {
        Some(self.search.find(pass, keep))
            .filter(|pattern| pattern.density(pass.bias.len()) <= MAX_DENSITY)
            .map(Arc::new)
    }
}

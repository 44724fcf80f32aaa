//! Reuses a pattern from pass to pass, for as long as its bound holds.

use std::sync::{Arc, Mutex, PoisonError};

use super::{DRIFT_MARGIN, Keep, TileSearch};
use crate::model::Side;
use crate::ops::lowering::TilePattern;
use crate::ops::lowering::kernels::{KernelPass, UNREACHABLE};
use crate::strategy::screening::MAX_SEARCHED_DENSITY;

/// After this much drift, in log₂ weight, a dense pass may have become sparse.
const DRIFT_TO_RETRY: f64 = 30.0;

/// The pass that some tiles were found for.
pub(crate) struct SearchRecord {
    inverse_temperature: f64,
    bias: Vec<f64>,
    /// The largest share of a row's mass that they leave out at that bias.
    pub truncation_tolerance: f64,
}

impl SearchRecord {
    /// For a search that is to serve `pass`, and the next while the bias drifts little.
    pub fn new(pass: KernelPass) -> Self {
        let truncation_tolerance = pass.truncation_tolerance / DRIFT_MARGIN.exp2();
        Self { inverse_temperature: pass.inverse_temperature, bias: pass.bias.to_vec(), truncation_tolerance }
    }

    /// If the bias changes by amounts that span D in log₂ weight, no share grows by more than 2^D.
    pub fn holds_for(&self, pass: KernelPass) -> bool {
        self.drift(pass) <= (pass.truncation_tolerance / self.truncation_tolerance).log2()
    }

    /// That span, which is infinite at another ε.
    fn drift(&self, pass: KernelPass) -> f64 {
        let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
        for (&now, &then) in
            pass.bias.iter().zip(&self.bias).filter(|&(now, then)| now.max(*then) > UNREACHABLE)
        {
            (low, high) = (low.min(now - then), high.max(now - then));
        }
        if self.inverse_temperature == pass.inverse_temperature {
            (high - low) * pass.inverse_temperature
        } else {
            f64::INFINITY
        }
    }
}

struct CachedPattern {
    record: SearchRecord,
    /// `None` if it was too dense to use.
    pattern: Option<Arc<TilePattern>>,
}

impl CachedPattern {
    fn holds_for(&self, pass: KernelPass) -> bool {
        if self.pattern.is_some() {
            self.record.holds_for(pass)
        } else {
            self.record.drift(pass) <= DRIFT_TO_RETRY
        }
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
            let record = SearchRecord::new(pass);
            CachedPattern { pattern: self.find(pass, Keep::Mass(record.truncation_tolerance)), record }
        });
        slot().insert(found).pattern.clone()
    }

    pub fn find(&self, pass: KernelPass, keep: Keep) -> Option<Arc<TilePattern>> {
        Some(self.search.find(pass, keep))
            .filter(|pattern| pattern.density(pass.bias.len()) <= MAX_SEARCHED_DENSITY)
            .map(Arc::new)
    }
}

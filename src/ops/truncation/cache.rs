//! Caches the tile pattern of a truncated pass, and reuses it in later passes for as long as its bound on the
//! skipped mass holds.

use std::sync::{Arc, Mutex, PoisonError};

use super::{DRIFT_MARGIN, Keep, TileSearch};
use crate::model::Side;
use crate::ops::lowering::TilePattern;
use crate::ops::lowering::kernels::{KernelPass, UNREACHABLE};
use crate::strategy::screening::MAX_SEARCHED_DENSITY;

/// How far the bias must drift, in log₂ weight, before a tile search whose pattern was too dense to use is
/// tried again. By then the pass may have become sparse.
const DRIFT_TO_RETRY: f64 = 30.0;

/// The bias, inverse temperature and tolerance at which a tile search ran. They determine whether its tiles
/// can be reused in a later pass.
pub(crate) struct SearchRecord {
    inverse_temperature: f64,
    bias: Vec<f64>,
    /// An upper bound on the fraction of any row's mass outside the search's tiles, at the recorded bias.
    pub truncation_tolerance: f64,
}

impl SearchRecord {
    /// Returns the record of a search for `pass`. Its tolerance is tighter than the pass's by a factor of
    /// `2^DRIFT_MARGIN`, so that the tiles also serve later passes while the bias drifts little.
    pub fn new(pass: KernelPass) -> Self {
        let truncation_tolerance = pass.truncation_tolerance / DRIFT_MARGIN.exp2();
        Self { inverse_temperature: pass.inverse_temperature, bias: pass.bias.to_vec(), truncation_tolerance }
    }

    /// Returns whether the search's tiles still meet the truncation tolerance of `pass`. If the changes of
    /// the bias span a range D in log₂ weight, the skipped fraction of a row grows by at most `2^D`.
    pub fn holds_for(&self, pass: KernelPass) -> bool {
        self.drift(pass) <= (pass.truncation_tolerance / self.truncation_tolerance).log2()
    }

    /// Returns the range (maximum minus minimum) of the changes of the bias since the search, in log₂ weight.
    /// It is infinite if ε has changed.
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
    /// The tiles that the search found, or `None` if they were too dense to save time.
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

/// A tile search with a cache of each side's last pattern, which is reused for as long as its bound on the
/// skipped mass holds.
pub(crate) struct PatternCache {
    search: Box<dyn TileSearch>,
    last: [Mutex<Option<CachedPattern>>; 2],
}

impl PatternCache {
    pub fn new(search: Box<dyn TileSearch>) -> Self {
        Self { search, last: Side::BOTH.map(|_| Mutex::default()) }
    }

    /// Returns a pattern, cached or newly found, that skips at most the pass's truncation tolerance of each
    /// row's mass. Returns `None` if the pass should be dense: its tolerance is 0, or too few tiles can be
    /// skipped.
    pub fn for_pass(&self, pass: KernelPass) -> Option<Arc<TilePattern>> {
        if pass.truncation_tolerance <= 0.0 {
            return None;
        }
        // The lock is not held during the search, because rayon may run another caller's pass on this thread
        // meanwhile.
        let slot = || self.last[pass.side].lock().unwrap_or_else(PoisonError::into_inner);
        let last = slot().take().filter(|last| last.holds_for(pass));
        let found = last.unwrap_or_else(|| {
            let record = SearchRecord::new(pass);
            CachedPattern { pattern: self.find(pass, Keep::Mass(record.truncation_tolerance)), record }
        });
        slot().insert(found).pattern.clone()
    }

    /// Runs a tile search without the cache. Returns `None` if the pattern is too dense to save time.
    pub fn find(&self, pass: KernelPass, keep: Keep) -> Option<Arc<TilePattern>> {
        Some(self.search.find(pass, keep))
            .filter(|pattern| pattern.density(pass.bias.len()) <= MAX_SEARCHED_DENSITY)
            .map(Arc::new)
    }
}

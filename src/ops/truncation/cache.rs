//! Caches the tile pattern of a truncated pass, and reuses it in later passes for as long as its bound on the
//! skipped mass holds.

use std::sync::{Arc, Mutex, PoisonError};

use super::{DRIFT_MARGIN, Keep, TileSearch};
use crate::model::Side;
use crate::ops::lowering::TilePattern;
use crate::ops::lowering::kernels::{KernelPass, UNREACHABLE};
use crate::strategy::screening::MAX_SEARCHED_DENSITY;

/// How far the bias must change, in log₂ weight, before a search for tiles to skip is tried again after it
/// found too few. By then the pass may have become sparse.
const DRIFT_TO_RETRY: f64 = 30.0;

/// The bias, inverse temperature and tolerance at which a search for tiles to skip ran. They determine
/// whether its tiles can be reused in a later pass.
pub(crate) struct SearchRecord {
    inverse_temperature: f64,
    bias: Vec<f64>,
    /// An upper bound on the fraction of any row's mass in the tiles that the search ruled out, at the bias
    /// with which it ran.
    pub truncation_tolerance: f64,
}

impl SearchRecord {
    /// Returns the record of a search for the tiles that `pass` must visit. Its tolerance is tighter than the
    /// pass's by a factor of `2^DRIFT_MARGIN`, so that the tiles also serve later passes while the bias
    /// changes little.
    pub fn new(pass: KernelPass) -> Self {
        let truncation_tolerance = pass.truncation_tolerance / DRIFT_MARGIN.exp2();
        Self { inverse_temperature: pass.inverse_temperature, bias: pass.bias.to_vec(), truncation_tolerance }
    }

    /// Returns whether the tiles that an earlier search kept still meet the truncation tolerance of `pass`.
    /// If the changes of the bias span a range D in log₂ weight, the skipped fraction of a row grows by at
    /// most `2^D`.
    pub fn holds_for(&self, pass: KernelPass) -> bool {
        self.drift(pass) <= (pass.truncation_tolerance / self.truncation_tolerance).log2()
    }

    /// Returns the range (maximum minus minimum) of the changes of the bias since the tiles to visit were
    /// chosen, in log₂ weight. It is infinite if ε has changed.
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
    /// The tiles that a truncated pass must visit, or `None` if the search kept too many to save time, so
    /// that passes are dense.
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

/// A search for the tiles that a truncated pass must visit, with a cache of each side's last result, which is
/// reused for as long as its bound on the skipped mass holds.
pub(crate) struct PatternCache {
    search: Box<dyn TileSearch>,
    last: [Mutex<Option<CachedPattern>>; 2],
}

impl PatternCache {
    pub fn new(search: Box<dyn TileSearch>) -> Self {
        Self { search, last: Side::BOTH.map(|_| Mutex::default()) }
    }

    /// Returns the tiles to visit, cached or newly found, which omit at most the pass's truncation tolerance
    /// of each row's mass. Returns `None` if the pass should be dense: its tolerance is 0, or too few tiles
    /// can be skipped.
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

    /// Searches for the tiles that `pass` must visit to satisfy `keep`, without the cache. Returns `None` if
    /// there are too many to save time, so that the pass should be dense.
    pub fn find(&self, pass: KernelPass, keep: Keep) -> Option<Arc<TilePattern>> {
        Some(self.search.find(pass, keep))
            .filter(|pattern| pattern.density(pass.bias.len()) <= MAX_SEARCHED_DENSITY)
            .map(Arc::new)
    }
}

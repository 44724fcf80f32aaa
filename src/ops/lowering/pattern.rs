//! The sparsity pattern of a truncated pass. A *tile* is a band of rows by a strip of columns.

use std::ops::Range;

/// Columns in a strip. Kernels take that many at a time.
pub(crate) const STRIP: usize = 8;
/// Rows in a band, which share one list of strips.
pub(crate) const BAND: usize = 16;
/// The strips that the points of one band make as columns.
pub(crate) const BAND_STRIPS: usize = BAND / STRIP;

/// The tiles that a pass visits.
pub(crate) struct TilePattern {
    /// For each band of rows, its part of `strips`. Neighbours may share one.
    pub lists: Vec<Range<usize>>,
    /// Ascending within a list.
    pub strips: Vec<u32>,
}

impl TilePattern {
    pub fn list(&self, band: usize) -> &[u32] {
        &self.strips[self.lists[band].clone()]
    }

    /// Its share of all the pairs.
    pub fn density(&self, columns: usize) -> f64 {
        let visited: usize = self.lists.iter().map(Range::len).sum();
        visited as f64 / (self.lists.len() as f64 * columns.div_ceil(STRIP) as f64)
    }
}

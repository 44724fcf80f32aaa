//! The sparsity pattern of a truncated pass. A *tile* is a row tile of rows by a column tile of columns.

use std::ops::Range;

/// Columns in a column tile. Kernels take that many at a time.
pub(crate) const TILE_COLUMNS: usize = 8;
/// Rows in a row tile, which share one list of column tiles.
pub(crate) const TILE_ROWS: usize = 16;
/// The column tiles that the points of one row tile make as columns.
pub(crate) const COLUMN_TILES_PER_ROW_TILE: usize = TILE_ROWS / TILE_COLUMNS;

/// The tiles that a pass visits.
pub(crate) struct TilePattern {
    /// For each row tile of rows, its part of `column_tiles`. Neighbours may share one.
    pub lists: Vec<Range<usize>>,
    /// Ascending within a list.
    pub column_tiles: Vec<u32>,
}

impl TilePattern {
    pub fn list(&self, row_tile: usize) -> &[u32] {
        &self.column_tiles[self.lists[row_tile].clone()]
    }

    /// Its share of all the pairs.
    pub fn density(&self, columns: usize) -> f64 {
        let visited: usize = self.lists.iter().map(Range::len).sum();
        visited as f64 / (self.lists.len() as f64 * columns.div_ceil(TILE_COLUMNS) as f64)
    }
}

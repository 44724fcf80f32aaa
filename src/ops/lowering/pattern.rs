//! The block-sparse pattern of a truncated pass. A *tile* is a block of pairs: one *row tile* of 16
//! consecutive rows by one *column tile* of 8 consecutive columns.

use std::ops::Range;

/// The number of consecutive columns in a column tile. Kernels process or skip that many columns at a time.
pub(crate) const TILE_COLUMNS: usize = 8;
/// The number of consecutive rows in a row tile. They share one list of column tiles to visit.
pub(crate) const TILE_ROWS: usize = 16;
/// The number of column tiles that the points of one row tile span in a pass over the other side, where they
/// are the columns.
pub(crate) const COLUMN_TILES_PER_ROW_TILE: usize = TILE_ROWS / TILE_COLUMNS;

/// The tiles of pairs that a truncated pass visits, as a list of column tiles for each row tile.
pub(crate) struct TilePattern {
    /// For each row tile, the range of `column_tiles` that lists the tiles that it visits in a truncated
    /// pass. Adjacent row tiles may share a range.
    pub lists: Vec<Range<usize>>,
    /// The indices of the column tiles that a truncated pass visits, as concatenated lists for the row tiles.
    /// Each list is in ascending order.
    pub column_tiles: Vec<u32>,
}

impl TilePattern {
    /// Returns the indices of the column tiles that `row_tile` visits, in ascending order.
    pub fn list(&self, row_tile: usize) -> &[u32] {
        &self.column_tiles[self.lists[row_tile].clone()]
    }

    /// Returns the fraction of all tiles that the pattern visits, in a pass with `columns` columns.
    pub fn density(&self, columns: usize) -> f64 {
        let visited: usize = self.lists.iter().map(Range::len).sum();
        visited as f64 / (self.lists.len() as f64 * columns.div_ceil(TILE_COLUMNS) as f64)
    }
}

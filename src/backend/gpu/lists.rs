//! Uploads a [`TilePattern`], the host's list of column tiles for each row tile, cut to match a geometry's
//! chunks and the size limit of a binding.

use std::ops::Range;

use super::context::Context;
use super::pool::Buffer;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS, TilePattern};

/// One buffer of uploaded tile lists: those of consecutive row tiles, restricted to one chunk of columns.
#[derive(Clone)]
pub(super) struct ListSegment {
    /// The row tiles whose lists of column tiles are in this buffer, counted from the start of their chunk of
    /// rows.
    pub row_tiles: Range<usize>,
    /// The number of column tiles in each row tile's list.
    pub lens: Vec<usize>,
    /// The row tiles' lists of column tiles on the GPU, in the layout that `shaders/columns/listed.wgsl`
    /// reads.
    pub buffer: Buffer,
}

/// The host's lists of the tiles that a sparse pass visits ([`TilePattern`]) on the GPU, indexed by chunk of
/// rows and then by chunk of columns. Each pair of chunks has one or more buffers, which together cover all
/// its row tiles.
#[derive(Clone)]
pub(super) struct UploadedLists(pub Vec<Vec<Vec<ListSegment>>>);

impl UploadedLists {
    /// Returns the total number of tiles in the lists, which is what one pass visits.
    pub fn tiles(&self) -> usize {
        self.0.iter().flatten().flatten().flat_map(|segment| &segment.lens).sum()
    }

    pub fn upload(
        context: &Context,
        chunks: &[Vec<Range<usize>>; 2],
        side: Side,
        pattern: &TilePattern,
    ) -> Result<Self> {
        let row = |rows| {
            chunks[side.other()].iter().map(|columns| segments(context, pattern, rows, columns)).collect()
        };
        chunks[side].iter().map(row).collect::<Result<_>>().map(Self)
    }
}

/// Uploads the part of `pattern` between the chunks `rows` and `columns`, in as many segments as are needed
/// for each to fit in a binding.
fn segments(
    context: &Context,
    pattern: &TilePattern,
    rows: &Range<usize>,
    columns: &Range<usize>,
) -> Result<Vec<ListSegment>> {
    let (first_row_tile, row_tiles) = (rows.start / TILE_ROWS, rows.len().div_ceil(TILE_ROWS));
    let (first_column_tile, end_column_tile) =
        ((columns.start / TILE_COLUMNS) as u32, columns.end.div_ceil(TILE_COLUMNS) as u32);
    let list = |row_tile: usize| {
        let list = pattern.list(first_row_tile + row_tile);
        &list[list.partition_point(|&column_tile| column_tile < first_column_tile)
            ..list.partition_point(|&column_tile| column_tile < end_column_tile)]
    };
    let capacity = context.tuning.binding_bytes / 4;
    let (mut segments, mut start) = (Vec::new(), 0);
    while start < row_tiles {
        // Consecutive row tiles that share a list in the pattern also share one copy of it in the buffer.
        let (mut spans, mut column_tiles): (Vec<Range<usize>>, Vec<u32>) = Default::default();
        for row_tile in start..row_tiles {
            let shared = row_tile > start
                && pattern.lists[first_row_tile + row_tile] == pattern.lists[first_row_tile + row_tile - 1];
            let added = if shared { &[] } else { list(row_tile) };
            let tiles = column_tiles.len() + added.len();
            if row_tile > start && 1 + 2 * (spans.len() + 1) + tiles > capacity {
                break;
            }
            column_tiles.extend(added.iter().map(|column_tile| column_tile - first_column_tile));
            spans.push(if shared {
                spans[spans.len() - 1].clone()
            } else {
                column_tiles.len() - added.len()..column_tiles.len()
            });
        }
        let header =
            spans.iter().flat_map(|span| [(1 + 2 * spans.len() + span.start) as u32, span.len() as u32]);
        let words: Vec<u32> = std::iter::once(start as u32).chain(header).chain(column_tiles).collect();
        let lens = spans.iter().map(Range::len).collect();
        segments.push(ListSegment {
            row_tiles: start..start + spans.len(),
            lens,
            buffer: context.upload(&words)?,
        });
        start += spans.len();
    }
    Ok(segments)
}

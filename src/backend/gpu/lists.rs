//! A pattern in device memory, cut to the chunks of a geometry.

use std::ops::Range;

use super::context::Context;
use super::pool::Buffer;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::{BAND, STRIP, TilePattern};

/// The lists of some bands of one chunk of rows, within one chunk of columns.
#[derive(Clone)]
pub(super) struct Piece {
    /// Within the chunk.
    pub bands: Range<usize>,
    /// The length of each band's list.
    pub lens: Vec<usize>,
    /// As `shaders/columns/listed.wgsl` reads it.
    pub buffer: Buffer,
}

/// By chunk of rows, then of columns. The pieces of a pair of chunks cover all its bands.
#[derive(Clone)]
pub(super) struct Lists(pub Vec<Vec<Vec<Piece>>>);

impl Lists {
    /// The tiles that a pass over them visits.
    pub fn tiles(&self) -> usize {
        self.0.iter().flatten().flatten().flat_map(|piece| &piece.lens).sum()
    }

    pub fn upload(
        context: &Context,
        chunks: &[Vec<Range<usize>>; 2],
        side: Side,
        pattern: &TilePattern,
    ) -> Result<Self> {
        let row = |rows| {
            chunks[side.other()].iter().map(|columns| pieces(context, pattern, rows, columns)).collect()
        };
        chunks[side].iter().map(row).collect::<Result<_>>().map(Self)
    }
}

fn pieces(
    context: &Context,
    pattern: &TilePattern,
    rows: &Range<usize>,
    columns: &Range<usize>,
) -> Result<Vec<Piece>> {
    let (first_band, bands) = (rows.start / BAND, rows.len().div_ceil(BAND));
    let (first_strip, end_strip) = ((columns.start / STRIP) as u32, columns.end.div_ceil(STRIP) as u32);
    let list = |band: usize| {
        let list = pattern.list(first_band + band);
        &list[list.partition_point(|&strip| strip < first_strip)
            ..list.partition_point(|&strip| strip < end_strip)]
    };
    let capacity = context.tuning.binding_bytes / 4;
    let (mut pieces, mut start) = (Vec::new(), 0);
    while start < bands {
        // Neighbours that share a list store it once.
        let (mut spans, mut strips): (Vec<Range<usize>>, Vec<u32>) = Default::default();
        for band in start..bands {
            let shared =
                band > start && pattern.lists[first_band + band] == pattern.lists[first_band + band - 1];
            let added = if shared { &[] } else { list(band) };
            let tiles = strips.len() + added.len();
            if band > start && 1 + 2 * (spans.len() + 1) + tiles > capacity {
                break;
            }
            strips.extend(added.iter().map(|strip| strip - first_strip));
            spans.push(if shared {
                spans[spans.len() - 1].clone()
            } else {
                strips.len() - added.len()..strips.len()
            });
        }
        let header =
            spans.iter().flat_map(|span| [(1 + 2 * spans.len() + span.start) as u32, span.len() as u32]);
        let words: Vec<u32> = std::iter::once(start as u32).chain(header).chain(strips).collect();
        let lens = spans.iter().map(Range::len).collect();
        pieces.push(Piece { bands: start..start + spans.len(), lens, buffer: context.upload(&words)? });
        start += spans.len();
    }
    Ok(pieces)
}

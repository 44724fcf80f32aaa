//! Picks out high scores on the device, so that only they cross to the host.

use super::geometry::{ChunkPair, GpuGeometry, quads};
use super::params::{BestParams, EntriesParams, ListedEntry, Match};
use super::shader::Kernel;
use super::submission::Submitter;
use super::tuning::{Block, ranges};
use crate::error::{Error, Result};
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::{FAR, KernelPass, UNREACHABLE};
use crate::ops::{Entry, Sink};

/// The pairs of a quad and a strip.
const TILE_PAIRS: usize = 4 * STRIP;
/// The most entries that one dispatch may list: 48 MiB.
const MAX_ENTRIES: usize = 1 << 22;

/// The host indexes by what the device sends, so it trusts none of it.
fn checked(geometry: &GpuGeometry, pass: KernelPass, entry: Entry) -> Result<Entry> {
    if entry.row < geometry.len(pass.side) && entry.column < pass.bias.len() && entry.score.is_finite() {
        return Ok(entry);
    }
    Err(Error::Gpu(format!("a kernel returned {entry:?}")))
}

pub(super) fn best(geometry: &GpuGeometry, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
    let (context, side) = (&*geometry.context, pass.side);
    let most_matches = context.tuning.binding_bytes / (4 * size_of::<Match>());
    if k > most_matches {
        return Err(Error::TooLarge(format!(
            "the GPU backend keeps at most {most_matches} matches per point, not {k}"
        )));
    }
    let bias = geometry.upload_vector(side.other(), pass.bias, -FAR)?;
    let (mut submitter, lists) = (Submitter::new(context), geometry.lists(pass)?);
    let source = geometry.source(lists.is_some());
    let depth = k.ilog2() as usize + 2;
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        let window_quads = most_matches / k;
        for window in ranges(0..quads(chunk), window_quads) {
            let len = 4 * window.len() * k;
            let heaps = context.upload(&vec![Match { score: UNREACHABLE as f32, column: 0 }; len])?;
            let params = |_| BestParams { heap_quads: window_quads as u32, k: k as u32 };
            for (columns, bias) in bias.iter().enumerate() {
                let chunk_pair = ChunkPair { side, rows, columns, lists: lists.as_deref() };
                let mut block = Block { quads: window.clone(), ..geometry.block(chunk_pair) };
                block.step_loops += TILE_PAIRS * (depth + 1);
                block.pair_work += 16 * depth;
                let dispatches =
                    geometry.dispatches(chunk_pair, &block, Kernel::Best(source), params, &heaps, &[bias]);
                dispatches.into_iter().try_for_each(|dispatch| submitter.push(dispatch))?;
            }
            let matches: Vec<Match> = submitter.read(&heaps, len)?;
            for (row, heap) in (chunk.start + 4 * window.start..chunk.end).zip(matches.chunks_exact(k)) {
                for found in heap.iter().filter(|found| found.score > UNREACHABLE as f32) {
                    sink(checked(
                        geometry,
                        pass,
                        Entry { row, column: found.column as usize, score: found.score.into() },
                    )?)?;
                }
            }
        }
    }
    Ok(())
}

pub(super) fn entries(geometry: &GpuGeometry, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
    let (context, side) = (&*geometry.context, pass.side);
    let bias = geometry.upload_vector(side.other(), pass.bias, -FAR)?;
    let floors = geometry.upload_vector(side, floors, FAR)?;
    let pairs =
        (4 * quads(&geometry.chunks[side][0])).saturating_mul(pass.bias.len().next_multiple_of(STRIP));
    let capacity =
        ((context.tuning.binding_bytes - 4) / size_of::<ListedEntry>()).min(MAX_ENTRIES).min(pairs);
    let list = context.storage(4 + capacity * size_of::<ListedEntry>());
    let params = |_| EntriesParams { capacity: capacity as u32 };
    let (mut submitter, lists) = (Submitter::new(context), geometry.lists(pass)?);
    let source = geometry.source(lists.is_some());
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        for (columns, bias) in bias.iter().enumerate() {
            let chunk_pair = ChunkPair { side, rows, columns, lists: lists.as_deref() };
            let mut block = Block { max_pairs: capacity, ..geometry.block(chunk_pair) };
            block.splits = context.tuning.splits(quads(chunk), block.strips).min(capacity / TILE_PAIRS);
            block.step_loops += TILE_PAIRS + 1;
            for dispatch in geometry.dispatches(
                chunk_pair,
                &block,
                Kernel::Entries(source),
                params,
                &list,
                &[bias, &floors[rows]],
            ) {
                context.queue.write_buffer(&list, 0, &[0; 4]);
                submitter.push(dispatch)?;
                let len = submitter.read::<u32>(&list, 1)?[0] as usize;
                if len > 0 {
                    let words: Vec<u32> = submitter.read(&list, 1 + 3 * len)?;
                    for listed in bytemuck::cast_slice::<u32, ListedEntry>(&words[1..]) {
                        let (row, column) = (chunk.start + listed.row as usize, listed.column as usize);
                        sink(checked(geometry, pass, Entry { row, column, score: listed.score.into() })?)?;
                    }
                }
            }
        }
    }
    Ok(())
}

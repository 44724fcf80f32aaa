//! Picks out high scores on the device, so that only they cross to the host.

use super::context::Context;
use super::geometry::{ChunkPair, Columns, GpuGeometry, quads};
use super::params::{BestParams, EntriesParams, ListedEntry, Match};
use super::shader::Kernel;
use super::submission::{Step, Submitter};
use super::tuning::{Block, ranges};
use crate::error::{Error, Result};
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::{FAR, KernelPass, UNREACHABLE};
use crate::ops::{Entry, Sink};
use wgpu::Buffer;

/// The pairs of a quad and a strip.
const TILE_PAIRS: usize = 4 * STRIP;
/// The most entries that one dispatch may list: 48 MiB.
const MAX_ENTRIES: usize = 1 << 22;
/// The dispatches that list entries before anything is known of how many they find.
const FIRST_RUN: usize = 16;
/// This many entries come back with their count, as they take less time than a second trip would.
const SHORT_LIST: usize = 1 << 16;

/// The host indexes by what the device sends, so it trusts none of it.
fn checked(geometry: &GpuGeometry, pass: KernelPass, entry: Entry) -> Result<Entry> {
    if entry.row < geometry.len(pass.side) && entry.column < pass.bias.len() && entry.score.is_finite() {
        return Ok(entry);
    }
    Err(Error::Gpu(format!("a kernel returned {entry:?}")))
}

pub(super) fn best(geometry: &GpuGeometry, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
    let (context, side) = (&geometry.context, pass.side);
    let most_matches = context.tuning.binding_bytes / (4 * size_of::<Match>());
    if k > most_matches {
        return Err(Error::TooLarge(format!(
            "the GPU backend keeps at most {most_matches} matches per point, not {k}"
        )));
    }
    let bias = geometry.upload_vector(side.other(), pass.bias, -FAR)?;
    let (mut submitter, lists) = (Submitter::new(context), geometry.lists(pass)?);
    let (source, columns_visited) = (geometry.source(), Columns::of(lists.as_deref()));
    let depth = k.ilog2() as usize + 2;
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        let window_quads = most_matches / k;
        for window in ranges(0..quads(chunk), window_quads) {
            let len = 4 * window.len() * k;
            let heaps = context.upload(&vec![Match { score: UNREACHABLE as f32, column: 0 }; len])?;
            let params = |_| BestParams { heap_quads: window_quads as u32, k: k as u32 };
            for (columns, bias) in bias.iter().enumerate() {
                let chunk_pair = ChunkPair { side, rows, columns, columns_visited, bias_offset: 0 };
                let mut block = Block { quads: window.clone(), ..geometry.block(chunk_pair) };
                block.step_loops += TILE_PAIRS * (depth + 1);
                block.pair_work += 16 * depth;
                let dispatches = geometry.dispatches(
                    chunk_pair,
                    &block,
                    Kernel::Best(source, columns_visited.walk()),
                    params,
                    &heaps,
                    &[bias],
                );
                submitter.run_once(&dispatches)?;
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
    let (context, side) = (&geometry.context, pass.side);
    let bias = geometry.upload_vector(side.other(), pass.bias, -FAR)?;
    let floors = geometry.upload_vector(side, floors, FAR)?;
    let pairs =
        (4 * quads(&geometry.chunks[side][0])).saturating_mul(pass.bias.len().next_multiple_of(STRIP));
    let capacity =
        ((context.tuning.binding_bytes - 4) / size_of::<ListedEntry>()).min(MAX_ENTRIES).min(pairs);
    let list = context.storage(4 + capacity * size_of::<ListedEntry>());
    let params = |_| EntriesParams { capacity: capacity as u32 };
    let (mut submitter, lists) = (Submitter::new(context), geometry.lists(pass)?);
    let (source, columns_visited) = (geometry.source(), Columns::of(lists.as_deref()));
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        let mut dispatches = Vec::new();
        for (columns, bias) in bias.iter().enumerate() {
            let chunk_pair = ChunkPair { side, rows, columns, columns_visited, bias_offset: 0 };
            let mut block = Block { max_pairs: capacity, ..geometry.block(chunk_pair) };
            block.splits = context.tuning.splits(quads(chunk), block.strips).min(capacity / TILE_PAIRS);
            block.step_loops += TILE_PAIRS + 1;
            let kernel = Kernel::Entries(source, columns_visited.walk());
            dispatches.extend(geometry.dispatches(
                chunk_pair,
                &block,
                kernel,
                params,
                &list,
                &[bias, &floors[rows]],
            ));
        }
        let steps = submitter.prepare(&dispatches)?;
        collect(context, &mut submitter, &steps, (&list, capacity), &mut |listed| {
            let (row, column) = (chunk.start + listed.row as usize, listed.column as usize);
            sink(checked(geometry, pass, Entry { row, column, score: listed.score.into() })?)
        })?;
    }
    Ok(())
}

/// Runs steps that each list at most the list's capacity, as many at a time as seem likely to fill half of it. A run
/// that overflows it is done again in smaller ones.
fn collect(
    context: &Context,
    submitter: &mut Submitter,
    mut steps: &[Step],
    (list, capacity): (&Buffer, usize),
    sink: &mut dyn FnMut(ListedEntry) -> Result<()>,
) -> Result<()> {
    // The list's count must not wrap.
    let (most, mut per_step) = (u32::MAX as usize / capacity, capacity / (2 * FIRST_RUN));
    let bytes = |entries: usize| 4 + entries * size_of::<ListedEntry>();
    while !steps.is_empty() {
        let run = (capacity / (2 * per_step).max(1)).clamp(1, most).min(steps.len());
        context.write(list, 0, &[0u32]);
        submitter.run(&steps[..run])?;
        let sent = SHORT_LIST.min(capacity);
        let mut words = submitter.read_regions(&[(list, 0..bytes(sent))])?;
        let len = words[0] as usize;
        per_step = len.div_ceil(run);
        if len > capacity && run == 1 {
            return Err(Error::Gpu(format!("a kernel listed {len} of its {capacity} pairs")));
        } else if len > capacity {
            continue;
        } else if len > sent {
            words.extend(submitter.read_regions(&[(list, bytes(sent)..bytes(len))])?);
        }
        bytemuck::cast_slice(&words[1..bytes(len) / 4]).iter().copied().try_for_each(&mut *sink)?;
        steps = &steps[run..];
    }
    Ok(())
}

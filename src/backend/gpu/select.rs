//! Picks out high scores on the device, so that only they cross to the host.

use bytemuck::{Pod, Zeroable};

use super::job::Job;
use super::resident::{Meeting, Resident, quads};
use super::shader::{Kernel, Params};
use super::tuning::{Block, ranges};
use crate::backend::lowered::kernels::{FAR, KernelPass, STRIP, UNREACHABLE};
use crate::backend::{Entry, Sink};
use crate::error::{Error, Result};

/// The pairs of a quad and a strip.
const TILE_PAIRS: usize = 4 * STRIP;
/// The most entries that one dispatch may list: 48 MiB.
const MOST_ENTRIES: usize = 1 << 22;

/// `Match` of `best.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Match {
    pub score: f32,
    pub column: u32,
}

/// `Entry` of `entries.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Listed {
    pub row: u32,
    pub column: u32,
    pub score: f32,
}

/// The host indexes by what the device sends, so it trusts none of it.
fn checked(resident: &Resident, pass: KernelPass, entry: Entry) -> Result<Entry> {
    if entry.row < resident.len(pass.side) && entry.column < pass.bias.len() && entry.score.is_finite() {
        return Ok(entry);
    }
    Err(Error::Gpu(format!("a kernel returned {entry:?}")))
}

pub(super) fn best(resident: &Resident, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
    let (context, side) = (&*resident.context, pass.side);
    let most_matches = context.tuning.binding_bytes / (4 * size_of::<Match>());
    if k > most_matches {
        return Err(Error::TooLarge(format!(
            "the GPU backend keeps at most {most_matches} matches per point, not {k}"
        )));
    }
    let bias = resident.upload_vector(side.other(), pass.bias, -FAR)?;
    let (mut job, lists) = (Job::new(context), resident.lists(pass)?);
    let source = resident.source(lists.is_some());
    let depth = k.ilog2() as usize + 2;
    for (rows, chunk) in resident.chunks[side].iter().enumerate() {
        let window_quads = most_matches / k;
        for window in ranges(0..quads(chunk), window_quads) {
            let len = 4 * window.len() * k;
            let heaps = context.upload(&vec![Match { score: UNREACHABLE as f32, column: 0 }; len])?;
            let params = Params { quads: window_quads as u32, count: k as u32, ..Params::default() };
            for (columns, bias) in bias.iter().enumerate() {
                let meeting = Meeting { side, rows, columns, lists: lists.as_deref() };
                let mut block = Block { quads: window.clone(), ..resident.block(meeting) };
                block.step_loops += TILE_PAIRS * (depth + 1);
                block.pair_work += 16 * depth;
                let dispatches =
                    resident.dispatches(meeting, &block, Kernel::Best(source), params, &heaps, &[bias]);
                dispatches.into_iter().try_for_each(|dispatch| job.push(dispatch))?;
            }
            let matches: Vec<Match> = job.read(&heaps, len)?;
            for (row, heap) in (chunk.start + 4 * window.start..chunk.end).zip(matches.chunks_exact(k)) {
                for found in heap.iter().filter(|found| found.score > UNREACHABLE as f32) {
                    sink(checked(
                        resident,
                        pass,
                        Entry { row, column: found.column as usize, score: found.score.into() },
                    )?)?;
                }
            }
        }
    }
    Ok(())
}

pub(super) fn entries(resident: &Resident, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
    let (context, side) = (&*resident.context, pass.side);
    let bias = resident.upload_vector(side.other(), pass.bias, -FAR)?;
    let floors = resident.upload_vector(side, floors, FAR)?;
    let pairs =
        (4 * quads(&resident.chunks[side][0])).saturating_mul(pass.bias.len().next_multiple_of(STRIP));
    let capacity = ((context.tuning.binding_bytes - 4) / size_of::<Listed>()).min(MOST_ENTRIES).min(pairs);
    let list = context.storage(4 + capacity * size_of::<Listed>());
    let params = Params { count: capacity as u32, ..Params::default() };
    let (mut job, lists) = (Job::new(context), resident.lists(pass)?);
    let source = resident.source(lists.is_some());
    for (rows, chunk) in resident.chunks[side].iter().enumerate() {
        for (columns, bias) in bias.iter().enumerate() {
            let meeting = Meeting { side, rows, columns, lists: lists.as_deref() };
            let mut block = Block { most_pairs: capacity, ..resident.block(meeting) };
            block.splits = context.tuning.splits(quads(chunk), block.strips).min(capacity / TILE_PAIRS);
            block.step_loops += TILE_PAIRS + 1;
            for dispatch in resident.dispatches(
                meeting,
                &block,
                Kernel::Entries(source),
                params,
                &list,
                &[bias, &floors[rows]],
            ) {
                context.queue.write_buffer(&list, 0, &[0; 4]);
                job.push(dispatch)?;
                let len = job.read::<u32>(&list, 1)?[0] as usize;
                if len > 0 {
                    let words: Vec<u32> = job.read(&list, 1 + 3 * len)?;
                    for listed in bytemuck::cast_slice::<u32, Listed>(&words[1..]) {
                        let (row, column) = (chunk.start + listed.row as usize, listed.column as usize);
                        sink(checked(resident, pass, Entry { row, column, score: listed.score.into() })?)?;
                    }
                }
            }
        }
    }
    Ok(())
}

//! Selects pairs by their score on the GPU, so that only those are read back: the top k of each row, or all
//! above a threshold.

use super::chunks::vec4s;
use super::context::Context;
use super::geometry::{ChunkPair, GpuGeometry, VisitedColumns};
use super::params::{BestParams, EntriesParams, ListedEntry, Match};
use super::pool::Buffer;
use super::shader::Shader;
use super::submission::{BoundDispatch, Submitter};
use super::tuning::{BlockSize, Tuning, ranges};
use crate::error::{Error, Result};
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::kernels::{BEST_STEP, ENTRIES_STEP, FAR, KernelPass, UNREACHABLE};
use crate::ops::{Entry, Sink};

/// The number of pairs between one vec4 (group of four) of rows and one column tile.
const VEC4_TILE_PAIRS: usize = 4 * TILE_COLUMNS;
/// The largest capacity of the GPU buffer that collects pairs whose score exceeds a threshold, between two
/// readbacks. At 12 bytes each, this is 48 MiB.
const MAX_ENTRIES: usize = 1 << 22;
/// When listing the pairs above a score threshold, how many dispatches run before the first readback shows
/// how many pairs each one finds.
const FIRST_RUN_DISPATCHES: usize = 16;
/// When listing the pairs above a score threshold, the number that are read back together with their count,
/// before the count is known. Copying this many takes less time than a second round trip would.
const EAGER_READBACK_ENTRIES: usize = 1 << 16;
/// In a search for each row's k highest scores, the fewest columns that one thread's heap covers when threads
/// share a row, so that the host merges only a small fraction of the pairs.
const MIN_HEAP_COLUMNS: usize = 4_096;
/// The fewest columns that a top-k heap covers for each of its k elements, which limits the host's merging
/// when k is large.
const MIN_COLUMNS_PER_MATCH: usize = 16;
/// In a top-k search, the most dispatches in one submission when they have too few threads to saturate the
/// device. Each then lasts as long as one thread's loop, up to 20 ms however small its work, and too many
/// would trigger the driver's watchdog.
const MAX_NARROW_DISPATCHES: usize = 8;

/// Returns `entry`, or an error if the GPU sent an index out of range or a non-finite score. The host uses
/// the indices to address its arrays, so it validates them first.
fn checked(geometry: &GpuGeometry, pass: KernelPass, entry: Entry) -> Result<Entry> {
    if entry.row < geometry.len(pass.side) && entry.column < pass.bias.len() && entry.score.is_finite() {
        return Ok(entry);
    }
    Err(Error::Gpu(format!("a kernel returned {entry:?}")))
}

/// Sends the `k` highest scores of each row to `sink`, unsorted, omitting those that stand for −∞. Each
/// thread that shares a row fills a binary heap on the GPU, and the host merges the heaps.
pub(super) fn best(geometry: &GpuGeometry, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
    let (context, side) = (&geometry.context, pass.side);
    let most_matches = context.tuning.binding_bytes / (4 * size_of::<Match>());
    if k > most_matches {
        return Err(Error::TooLarge(format!(
            "the GPU backend keeps at most {most_matches} matches per point, not {k}; \
             ask for fewer, or use the CPU backend"
        )));
    }
    let bias = geometry.upload_vector(side.other(), pass.bias, -FAR)?;
    let (mut submitter, lists) = (Submitter::new(context)?, geometry.lists(pass)?);
    let (source, columns_visited) = (geometry.source(), VisitedColumns::of(lists.as_deref()));
    let depth = k.ilog2() as usize + 2;
    let density = pass.pattern.map_or(1.0, |pattern| pattern.density(pass.bias.len()));
    let visited_columns = (density * geometry.chunks[side.other()][0].len() as f64) as usize;
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        let heap_vec4s = vec4s(chunk).min(most_matches / k);
        let splits =
            heap_splits(&context.tuning, heap_vec4s, visited_columns, k).min(most_matches / (heap_vec4s * k));
        let is_latency_bound = heap_vec4s * splits < context.tuning.threads;
        for window in ranges(0..vec4s(chunk), heap_vec4s) {
            let split_len = 4 * heap_vec4s * k;
            let empty = Match { score: UNREACHABLE as f32, column: 0 };
            let heaps = context.upload(&vec![empty; splits * split_len])?;
            let params = |_| BestParams { heap_vec4s: heap_vec4s as u32, k: k as u32 };
            for (columns, bias) in bias.iter().enumerate() {
                let chunk_pair = ChunkPair { side, rows, columns, columns_visited, bias_offset: 0 };
                let mut block = BlockSize { vec4s: window.clone(), splits, ..geometry.block(chunk_pair) };
                block.step_loops += VEC4_TILE_PAIRS * (depth + 1);
                block.pair_work += 16 * depth;
                let kernel = Shader::Best(source, columns_visited.walk());
                let dispatches = geometry.dispatches(chunk_pair, &block, kernel, params, &heaps, &[bias]);
                let steps = submitter.prepare(&dispatches)?;
                for run in steps.chunks(if is_latency_bound { MAX_NARROW_DISPATCHES } else { usize::MAX }) {
                    submitter.end_submission()?;
                    submitter.run(run)?;
                }
            }
            let matches: Vec<Match> = submitter.read(&heaps, splits * split_len)?;
            for (at, row) in (chunk.start + 4 * window.start..chunk.end).take(4 * window.len()).enumerate() {
                let heaps = matches.chunks_exact(split_len).map(|split| &split[at * k..][..k]);
                for Match { score, column } in merge_heaps(heaps, k) {
                    sink(checked(
                        geometry,
                        pass,
                        Entry { row, column: column as usize, score: score.into() },
                    )?)?;
                }
            }
        }
    }
    geometry.record(BEST_STEP, geometry.pairs_in(lists.as_deref()));
    Ok(())
}

/// Returns how many threads, each with its own heap, should share a row's `columns` columns in a top-`k`
/// search over `vec4s` vec4s of rows.
fn heap_splits(tuning: &Tuning, vec4s: usize, columns: usize, k: usize) -> usize {
    let most = columns / MIN_HEAP_COLUMNS.max(MIN_COLUMNS_PER_MATCH * k);
    tuning.splits(vec4s, columns.div_ceil(TILE_COLUMNS)).min(most).max(1)
}

/// Merges one row's top-k heaps into its `k` highest scores, unsorted, omitting those that stand for −∞. Ties
/// go to the lower column index.
fn merge_heaps<'a>(heaps: impl Iterator<Item = &'a [Match]>, k: usize) -> Vec<Match> {
    let mut matches: Vec<Match> =
        heaps.flatten().copied().filter(|found| found.score > UNREACHABLE as f32).collect();
    if matches.len() > k {
        matches.select_nth_unstable_by(k, |x, y| y.score.total_cmp(&x.score).then(x.column.cmp(&y.column)));
        matches.truncate(k);
    }
    matches
}

/// Sends to `sink` every pair whose score exceeds its row's threshold in `floors`.
pub(super) fn entries(geometry: &GpuGeometry, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
    let (context, side) = (&geometry.context, pass.side);
    let bias = geometry.upload_vector(side.other(), pass.bias, -FAR)?;
    let floors = geometry.upload_vector(side, floors, FAR)?;
    let pairs =
        (4 * vec4s(&geometry.chunks[side][0])).saturating_mul(pass.bias.len().next_multiple_of(TILE_COLUMNS));
    let capacity =
        ((context.tuning.binding_bytes - 4) / size_of::<ListedEntry>()).min(MAX_ENTRIES).min(pairs);
    let list = context.storage(4 + capacity * size_of::<ListedEntry>())?;
    let params = |_| EntriesParams { capacity: capacity as u32 };
    let (mut submitter, lists) = (Submitter::new(context)?, geometry.lists(pass)?);
    let (source, columns_visited) = (geometry.source(), VisitedColumns::of(lists.as_deref()));
    let (mut planned_steps, mut steps_run) = (0, 0);
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        let mut dispatches = Vec::new();
        for (columns, bias) in bias.iter().enumerate() {
            let chunk_pair = ChunkPair { side, rows, columns, columns_visited, bias_offset: 0 };
            let mut block = BlockSize { max_pairs: capacity, ..geometry.block(chunk_pair) };
            block.splits =
                context.tuning.splits(vec4s(chunk), block.column_tiles).min(capacity / VEC4_TILE_PAIRS);
            block.step_loops += VEC4_TILE_PAIRS + 1;
            let kernel = Shader::Entries(source, columns_visited.walk());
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
        planned_steps += steps.len();
        steps_run += collect(context, &mut submitter, &steps, (&list, capacity), &mut |listed| {
            let (row, column) = (chunk.start + listed.row as usize, listed.column as usize);
            sink(checked(geometry, pass, Entry { row, column, score: listed.score.into() })?)
        })?;
    }
    // A dispatch that was repeated after an overflow is counted at its upper bound of `capacity` pairs.
    let pairs = geometry.pairs_in(lists.as_deref()) + (steps_run - planned_steps) * capacity;
    geometry.record(ENTRIES_STEP, pairs);
    Ok(())
}

/// Runs the dispatches `steps`, each of which appends to `list` at most `capacity` pairs whose score exceeds
/// a threshold, and sends those pairs to `sink`.
///
/// The list is read back after as many dispatches as are expected to fill half of it. If it overflows, those
/// dispatches are repeated in smaller groups. Returns the number of dispatches run, repeats included.
fn collect(
    context: &Context,
    submitter: &mut Submitter,
    mut steps: &[BoundDispatch],
    (list, capacity): (&Buffer, usize),
    sink: &mut dyn FnMut(ListedEntry) -> Result<()>,
) -> Result<usize> {
    // `most` limits the dispatches between two readbacks, so that the list's u32 counter cannot overflow.
    let (most, mut per_step) = (u32::MAX as usize / capacity, capacity / (2 * FIRST_RUN_DISPATCHES));
    let bytes = |entries: usize| 4 + entries * size_of::<ListedEntry>();
    let mut steps_run = 0;
    while !steps.is_empty() {
        let run = (capacity / (2 * per_step).max(1)).clamp(1, most).min(steps.len());
        context.write(list, 0, &[0u32])?;
        submitter.run(&steps[..run])?;
        steps_run += run;
        let sent = EAGER_READBACK_ENTRIES.min(capacity);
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
    Ok(steps_run)
}

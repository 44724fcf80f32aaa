//! The host's part of kernel truncation on the GPU, in up to four dimensions: the k-d tree of the rows, the
//! memory of the tile lists, and the dispatches of the search that fills them.
//!
//! The search descends the tree one level at a time. Each cell of rows inherits its parent's list of column
//! tiles, and drops those that a bound over its bounding box shows to be negligible.
//! `ops/truncation/search.rs` derives the bounds, and `shaders/tiles/format.wgsl` describes the lists.

use std::ops::Range;

use super::context::Context;
use super::params::{CountParams, SearchParams, Uniform, WindowParams};
use super::pool::Buffer;
use super::shader::{ScoreInput, Shader, WORKGROUP};
use super::submission::Dispatch;
use super::tuning::{BlockSize, LOOP_BUDGET, Tuning, Window, ranges};
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::{Coordinates, TILE_COLUMNS, TILE_ROWS};
use crate::ops::truncation::ROW_TILE_SHARE;

/// The number of children of each cell in the tile search's k-d tree. There are four so that a `vec4f` tests
/// all of them at once.
const FANOUT: usize = 4;
/// The number of consecutive column tiles that one entry of a GPU tile list covers, with one mask bit for
/// each.
const GROUP: usize = 8;
/// The u32 words in a k-d tree cell's *span*, the header of its list of column tiles: the list's offset, its
/// number of entries, and its number of column tiles.
const SPAN_WORDS: usize = 3;
/// The total capacity of the lists in which the GPU's tile search stores each row tile's column tiles, in u32
/// entries per point of the longer side, which keeps memory linear in the points. Each level above has a
/// quarter of the cells, each with twice the capacity.
const ENTRIES_PER_POINT: usize = 16;
/// The smallest useful capacity, in entries, of a row tile's list of column tiles. If memory allows less, few
/// lists would fit, so the GPU does not search for tiles.
const MIN_CAPACITY: usize = 4;
/// The tile search does not refine a k-d tree cell whose list of column tiles is over this many times a
/// child's capacity, as few of the children's lists would fit. They reuse the parent's list. Must equal the
/// constant in `tiles/search.wgsl`.
const MAX_SHRINKAGE: usize = 4;
/// The tile search starts its descent at the k-d tree's first level, counting from the leaves, with at most
/// this many parent cells. Each gets one workgroup, so the levels above would leave the device mostly idle.
const TOP_PARENTS: usize = 32;
/// The multiply-adds that the tile search spends to test one list entry (eight column tiles) against a k-d
/// tree cell's four children, over both of its loops through the list.
const ENTRY_WORK: usize = GROUP * TILE_COLUMNS * FANOUT * 40;
/// The most loop iterations that the tile search spends on one list entry (eight column tiles): in each of
/// its two loops through the list, one per vec4 of columns and three of overhead.
const ENTRY_LOOPS: usize = 2 * (2 * GROUP + 3);
/// The most multiply-adds in one dispatch of the tile search, assuming that every list of tiles is full,
/// which few are. This takes under a second on the slowest adapter.
const MAX_SEARCH_WORK: usize = 1 << 35;
/// The factor by which the tile lists may grow beyond their last known size before the GPU skips the pass, so
/// that the host can resize its dispatches.
const MAX_LIST_GROWTH: usize = 3;
/// The pairs in one tile of 16 rows by 8 columns.
const TILE_PAIRS: usize = TILE_ROWS * TILE_COLUMNS;

/// The memory layout of one level of the rows' k-d tree. The cells of level 0 are the row tiles.
struct TreeLevel {
    cells: usize,
    /// The offset, in u32 words, of this tree level's spans: the headers that locate and count each cell's
    /// list of column tiles.
    spans: usize,
    /// The offset, in u32 words, of the lists of column tiles that belong to this tree level's cells.
    lists: usize,
    /// The most entries, each for up to eight column tiles, in the list of one cell of this tree level.
    capacity: usize,
    /// The index, in the buffer of bounding boxes, of the record for this level's first four cells.
    first_box: usize,
}

/// The k-d tree of one side's rows, with the layout of the tile lists of its cells.
pub(super) struct TileTree {
    /// The levels of the k-d tree, from its leaves (the row tiles) upwards.
    levels: Vec<TreeLevel>,
    /// The bounding boxes of all the k-d tree's cells, on the GPU.
    boxes: Buffer,
    /// The number of column tiles, which are made of the other side's points.
    column_tiles: usize,
    /// The offset, in u32 words, of the header of the k-d tree root's tile list. That list follows the
    /// header, and has every column tile.
    root: usize,
    /// The total size of the buffer of all the tree cells' tile lists and their headers, in u32 words.
    words: usize,
}

/// The GPU buffers into which the tile search writes the lists of one side's rows.
pub(super) struct TileLists {
    /// Every k-d tree cell's list of column tiles, and the lists' headers, as `shaders/tiles/format.wgsl`
    /// lays them out.
    pub words: Buffer,
    /// Scratch memory for the tile search: for each entry of a parent cell's list, the bit masks of the
    /// column tiles that its four children keep.
    masks: Buffer,
}

/// How to divide a pass over the GPU's tile lists into dispatches, given that the host knows their size only
/// approximately.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct TilePlan {
    /// The number of tiles that the GPU's tile search is expected to list, by which the pass's work is
    /// estimated.
    expected: usize,
    /// The most listed tiles for which the sparse pass still runs. With more, the GPU skips it so that the
    /// host can resize its dispatches.
    limit: usize,
    /// The number of dispatches that the sparse pass is divided into. Dispatch `p` takes the workgroups of
    /// rows `p, p + parts, …`, which balances the work.
    pub parts: usize,
}

impl TileTree {
    /// Builds and uploads the tile search's k-d tree over the points of `side`. The cloud must be
    /// low-dimensional, in k-d order and in a single chunk. Returns `None` if even the smallest useful lists
    /// would exceed a binding.
    pub fn new(context: &Context, source: &impl Coordinates, side: Side) -> Result<Option<Self>> {
        let (row_tiles, column_tiles) =
            (source.len(side).div_ceil(TILE_ROWS), source.len(side.other()).div_ceil(TILE_COLUMNS));
        let wanted = ENTRIES_PER_POINT * source.len(side).max(source.len(side.other())) / row_tiles;
        let capacities = std::iter::successors(Some(wanted), |capacity| Some(capacity * 3 / 4));
        let mut layouts = capacities
            .take_while(|&capacity| capacity >= MIN_CAPACITY)
            .map(|capacity| layout(row_tiles, column_tiles.div_ceil(GROUP), capacity));
        let fits = |(levels, root): &(Vec<TreeLevel>, usize)| {
            4 * mask_words(levels).max(root + SPAN_WORDS + column_tiles.div_ceil(GROUP))
                <= context.tuning.binding_bytes
        };
        let Some((levels, root)) = layouts.find(fits) else { return Ok(None) };
        let boxes = context.upload(&boxes(source, side, levels.len()))?;
        Ok(Some(Self {
            levels,
            boxes,
            column_tiles,
            root,
            words: root + SPAN_WORDS + column_tiles.div_ceil(GROUP),
        }))
    }

    /// Allocates the buffers for this tree's tile lists, and fills the root's list with every column tile.
    pub fn allocate(&self, context: &Context) -> Result<TileLists> {
        let entry = |group: usize| {
            (group << GROUP | ((1 << (self.column_tiles - GROUP * group).min(GROUP)) - 1)) as u32
        };
        let groups = self.column_tiles.div_ceil(GROUP);
        let span = [self.root + SPAN_WORDS, groups, self.column_tiles].map(|word| word as u32);
        let words = context.storage(4 * self.words)?;
        context.write(
            &words,
            4 * self.root,
            &span.into_iter().chain((0..groups).map(entry)).collect::<Vec<_>>(),
        )?;
        Ok(TileLists { words, masks: context.storage(4 * mask_words(&self.levels))? })
    }

    /// Plans the dispatches of a sparse pass of about `tiles` tiles, at `pair_work` multiply-adds per pair.
    /// If `tiles` is `None` because none have been counted yet, the plan allows for two full dispatches of
    /// work.
    pub fn plan(&self, tuning: &Tuning, pair_work: usize, tiles: Option<usize>) -> TilePlan {
        let (row_tiles, per_dispatch) =
            (self.levels[0].cells, (tuning.dispatch_work / (pair_work * TILE_PAIRS)).max(1));
        let all = row_tiles * self.column_tiles;
        // Expect at least a small fraction of the tiles that one dispatch can visit, so that short tile lists
        // can vary without forcing new dispatches.
        let expected = tiles
            .unwrap_or(2 * per_dispatch / MAX_LIST_GROWTH)
            .max(per_dispatch / (4 * MAX_LIST_GROWTH))
            .clamp(1, all);
        let limit = (MAX_LIST_GROWTH * expected).min(all);
        // The fewest dispatches that respect the workgroup limit, in the worst case of one vec4 per thread.
        let fewest = (row_tiles * TILE_ROWS / 4).div_ceil(WORKGROUP * tuning.workgroups);
        let parts = limit.div_ceil(per_dispatch).min(row_tiles.div_ceil(WORKGROUP)).max(fewest);
        TilePlan { expected, limit: if limit == all { usize::MAX } else { limit }, parts }
    }

    /// Returns the dispatches that rebuild the tile lists, followed by one that counts the tiles and enables
    /// the pass if they are within `plan`. The rebuild does nothing unless the `PassState` in `state`
    /// requests a search. `inputs` are the columns' points and their bias.
    pub fn search(
        &self,
        tuning: &Tuning,
        source: ScoreInput,
        header: WindowParams,
        (lists, plan): (&TileLists, TilePlan),
        inputs: [&Buffer; 2],
        state: &Buffer,
    ) -> Vec<Dispatch> {
        let loops = ENTRY_LOOPS * self.column_tiles.div_ceil(GROUP) / tuning.search_fan.pow(2);
        let (fan, mut dispatches) =
            (if loops < LOOP_BUDGET { tuning.search_fan } else { WORKGROUP.isqrt() }, Vec::new());
        for (height, level) in self.levels.iter().enumerate().rev() {
            let parent_level = self.levels.get(height + 1);
            let share = if height == 0 {
                ROW_TILE_SHARE
            } else {
                (1.0 - ROW_TILE_SHARE) / (self.levels.len() - 1) as f64
            };
            let entries = (MAX_SHRINKAGE * level.capacity).min(self.column_tiles.div_ceil(GROUP));
            let most_parents = (MAX_SEARCH_WORK / (entries * ENTRY_WORK)).clamp(1, tuning.workgroups);
            dispatches.extend(ranges(0..level.cells.div_ceil(FANOUT), most_parents).map(|parents| {
                let params = SearchParams {
                    first_parent: parents.start as u32,
                    children: level.cells as u32,
                    parent_spans: parent_level.map_or(self.root, |parents| parents.spans) as u32,
                    parent_stride: parent_level.map_or(0, |_| SPAN_WORDS) as u32,
                    child_spans: level.spans as u32,
                    child_lists: level.lists as u32,
                    capacity: level.capacity as u32,
                    first_box: level.first_box as u32,
                    log_share: share.log2() as f32,
                };
                // An estimate: a parent lists about twice the column tiles of a child, at about four per
                // entry.
                let expected_entries = ((plan.expected / self.levels[0].cells) << height) / 2;
                Dispatch {
                    kernel: Shader::SearchTiles { source, fan },
                    params: Uniform::with_header(header, params),
                    buffers: [&lists.words, &self.boxes, inputs[0], inputs[1], &lists.masks]
                        .map(Buffer::clone)
                        .into(),
                    state: Some(state.clone()),
                    groups: [parents.len(), 1],
                    work: parents.len() * expected_entries.min(entries) * ENTRY_WORK / 2,
                }
            }));
        }
        let row_tiles = self.levels[0].cells;
        dispatches.push(Dispatch {
            kernel: Shader::CountTiles,
            params: Uniform::new(CountParams {
                side: header.side,
                row_tiles: row_tiles as u32,
                max_tiles: plan.limit as f32,
            }),
            buffers: vec![state.clone(), lists.words.clone()],
            state: None,
            groups: [1, 1],
            work: row_tiles,
        });
        dispatches
    }
}

impl TilePlan {
    /// Returns whether the newer dispatch plan `other` should replace this one, because the expected number
    /// of tiles has grown by over half or fallen below half.
    pub fn is_outdated_by(self, other: TilePlan) -> bool {
        2 * other.expected > 3 * self.expected || 2 * other.expected < self.expected
    }

    /// Returns the rows and workgroups of each dispatch of a sparse pass over the pairs in `block`.
    pub fn windows(self, block: &BlockSize) -> Vec<Window> {
        let group_vec4s = WORKGROUP * block.thread_vec4s;
        let groups = block.vec4s.len().div_ceil(group_vec4s);
        let window = |part: usize| Window {
            vec4s: part * group_vec4s..block.vec4s.end,
            steps: 0..1,
            groups: [(groups - part).div_ceil(self.parts), block.splits],
            work: self.expected * TILE_PAIRS * block.pair_work / self.parts,
        };
        (0..self.parts.min(groups)).map(window).collect()
    }
}

/// Lays out the tile lists of the k-d tree's cells in one buffer, given `capacity` entries per row tile and
/// `groups` entries in a complete list. Returns the levels from the row tiles upwards, and the word offset of
/// the root list's header.
fn layout(row_tiles: usize, groups: usize, capacity: usize) -> (Vec<TreeLevel>, usize) {
    let (mut levels, mut cells, mut words, mut first_box) = (Vec::new(), row_tiles, 0, 0);
    loop {
        let parents = cells.div_ceil(FANOUT);
        let is_top = parents <= TOP_PARENTS;
        let capacity = if is_top { groups } else { groups.min(capacity << levels.len()) };
        levels.push(TreeLevel {
            cells,
            spans: words,
            lists: words + SPAN_WORDS * cells,
            capacity,
            first_box,
        });
        words += (SPAN_WORDS + capacity) * cells;
        if is_top {
            return (levels, words);
        }
        (cells, first_box) = (parents, first_box + parents);
    }
}

/// Returns the size of the tile search's scratch buffer in u32 words: the largest need of any tree level, as
/// the levels use it one after another.
fn mask_words(levels: &[TreeLevel]) -> usize {
    levels
        .iter()
        .map(|level| level.cells.div_ceil(FANOUT) * MAX_SHRINKAGE * level.capacity)
        .max()
        .unwrap_or(0)
}

/// Returns the k-d tree cells' bounding boxes, level by level, as `tiles/search.wgsl` reads them: for each
/// parent, its four children's centres along each axis, then their half-widths. They bound the points as
/// rounded to f32.
fn boxes(source: &impl Coordinates, side: Side, levels: usize) -> Vec<[f32; FANOUT]> {
    let (len, dimension, panels) = (source.len(side), source.dimension(side), source.panels::<f32>(side));
    let hull = |x: Range<f32>, y: Range<f32>| x.start.min(y.start)..x.end.max(y.end);
    let row_tile = |k: usize, rows: Range<usize>| {
        rows.map(|i| panels.get(i, k)).map(|x| x..x).reduce(hull).unwrap_or_default()
    };
    // The coordinate ranges of the current level's cells, indexed by axis and then by cell.
    let mut extents: Vec<Vec<Range<f32>>> =
        (0..dimension).map(|k| ranges(0..len, TILE_ROWS).map(|rows| row_tile(k, rows)).collect()).collect();
    let mut boxes = Vec::new();
    for _ in 0..levels {
        for children in ranges(0..extents[0].len(), FANOUT) {
            // A parent with fewer than four children repeats its last child in the spare lanes.
            let lanes = |axis: &[Range<f32>], value: fn(&Range<f32>) -> f32| {
                std::array::from_fn(|lane| value(&axis[(children.start + lane).min(children.end - 1)]))
            };
            boxes.extend(extents.iter().map(|axis| lanes(axis, |extent| extent.start.midpoint(extent.end))));
            boxes.extend(extents.iter().map(|axis| {
                lanes(axis, |extent| {
                    let centre = extent.start.midpoint(extent.end);
                    (extent.end - centre).max(centre - extent.start)
                })
            }));
        }
        for axis in &mut extents {
            *axis =
                axis.chunks(FANOUT).filter_map(|children| children.iter().cloned().reduce(hull)).collect();
        }
    }
    boxes
}

//! Tile lists that the device finds for itself: the rows' k-d tree, the lists' memory, and the dispatches of a search.
//!
//! `shaders/tiles/format.wgsl` describes the lists.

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

/// Children per cell: the lanes of a vec4f.
const FANOUT: usize = 4;
/// Column tiles per entry of a list.
const GROUP: usize = 8;
const SPAN_WORDS: usize = 3;
/// A row tile has room for this many entries per point of the longer side, which keeps memory linear. Each level above has
/// twice the room in a quarter of the cells.
const ENTRIES_PER_POINT: usize = 16;
/// With less room than this, few lists would fit.
const MIN_CAPACITY: usize = 4;
/// As in `search.wgsl`.
const MAX_SHRINKAGE: usize = 4;
/// The search starts at the level that has no more parents than this, as a dispatch of fewer would leave the device idle.
const TOP_PARENTS: usize = 32;
/// The multiply-adds of testing one entry against four children, in both of the search's walks.
const ENTRY_WORK: usize = GROUP * TILE_COLUMNS * FANOUT * 40;
/// The most loop iterations that they spend on it: one for each vec4, and a few more.
const ENTRY_LOOPS: usize = 2 * (2 * GROUP + 3);
/// A search is cut into dispatches by the work of lists that fill their room, which few do. This much takes under a second
/// on the slowest adapter.
const MAX_SEARCH_WORK: usize = 1 << 35;
/// A pass is planned for lists that grow by this factor before the host next sees their size.
const GROWTH: usize = 3;
/// The pairs of a tile.
const TILE_PAIRS: usize = TILE_ROWS * TILE_COLUMNS;

/// The cells of one level of the tree, as the children of the level above.
struct TreeLevel {
    cells: usize,
    /// Where their spans and their lists start, in words, and each one's room.
    spans: usize,
    lists: usize,
    capacity: usize,
    /// Their first parent among the boxes.
    first_box: usize,
}

/// The k-d tree of one side's rows, from the row tiles up.
pub(super) struct TileTree {
    levels: Vec<TreeLevel>,
    boxes: Buffer,
    /// Of the other side.
    column_tiles: usize,
    /// Where the root's span starts, and the words in all. The root's list has every column tile, and follows its span.
    root: usize,
    words: usize,
}

/// Device memory for one side's lists.
pub(super) struct TileLists {
    pub words: Buffer,
    masks: Buffer,
}

/// How a pass over device lists is cut into dispatches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct TilePlan {
    /// The tiles that it expects, and the most at which it still runs.
    expected: usize,
    limit: usize,
    /// Dispatches, which take the workgroups of rows in turn so that each has about as much work.
    pub parts: usize,
}

impl TileTree {
    /// For clouds of low dimension in spatial order, each in one chunk. `None` if the lists would not fit a binding.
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

    /// The plan for lists of about `tiles` tiles, or before any are known, for two dispatches' worth.
    pub fn plan(&self, tuning: &Tuning, pair_work: usize, tiles: Option<usize>) -> TilePlan {
        let (row_tiles, per_dispatch) =
            (self.levels[0].cells, (tuning.dispatch_work / (pair_work * TILE_PAIRS)).max(1));
        let all = row_tiles * self.column_tiles;
        // Below a small share of a dispatch, the size of the lists makes no difference.
        let expected =
            tiles.unwrap_or(2 * per_dispatch / GROWTH).max(per_dispatch / (4 * GROWTH)).clamp(1, all);
        let limit = (GROWTH * expected).min(all);
        // A thread may have as little as one vec4.
        let fewest = (row_tiles * TILE_ROWS / 4).div_ceil(WORKGROUP * tuning.workgroups);
        let parts = limit.div_ceil(per_dispatch).min(row_tiles.div_ceil(WORKGROUP)).max(fewest);
        TilePlan { expected, limit: if limit == all { usize::MAX } else { limit }, parts }
    }

    /// The search, which runs if the pass's state asks for it, and the count that lets the pass go ahead. `inputs` are the
    /// columns' points and their bias.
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
                // A parent has about twice the column tiles of a child, and as many entries as it has quarters of them.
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
    /// Whether `other`, which was made for the lists as they are now, differs enough to take this one's place.
    pub fn is_outdated_by(self, other: TilePlan) -> bool {
        2 * other.expected > 3 * self.expected || 2 * other.expected < self.expected
    }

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

/// The levels, and where the root's span starts, if each row tile has room for `capacity` of the `groups` entries.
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

/// The scratch memory of a search, which the levels use in turn.
fn mask_words(levels: &[TreeLevel]) -> usize {
    levels
        .iter()
        .map(|level| level.cells.div_ceil(FANOUT) * MAX_SHRINKAGE * level.capacity)
        .max()
        .unwrap_or(0)
}

/// The `boxes` of `search.wgsl`. They hold the points as f32 has rounded them.
fn boxes(source: &impl Coordinates, side: Side, levels: usize) -> Vec<[f32; FANOUT]> {
    let (len, dimension, panels) = (source.len(side), source.dimension(side), source.panels::<f32>(side));
    let hull = |x: Range<f32>, y: Range<f32>| x.start.min(y.start)..x.end.max(y.end);
    let row_tile = |k: usize, rows: Range<usize>| {
        rows.map(|i| panels.get(i, k)).map(|x| x..x).reduce(hull).unwrap_or_default()
    };
    // By axis, then by cell.
    let mut extents: Vec<Vec<Range<f32>>> =
        (0..dimension).map(|k| ranges(0..len, TILE_ROWS).map(|rows| row_tile(k, rows)).collect()).collect();
    let mut boxes = Vec::new();
    for _ in 0..levels {
        for children in ranges(0..extents[0].len(), FANOUT) {
            // A parent's missing children repeat its last.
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

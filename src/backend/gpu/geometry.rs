//! A geometry in device memory, cut into chunks that fit a binding.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use bytemuck::{Pod, Zeroable};

use super::chunks::{PANEL, max_block_entries, max_chunk_len, padded, vec4s};
use super::context::Context;
use super::halves::Halves;
use super::lists::{Lists, Piece};
use super::lock;
use super::params::{Uniform, WindowParams};
use super::pool::Buffer;
use super::screen::Screen;
use super::shader::{ScoreInput, Shader, Tiling, WORKGROUP, Walk};
use super::submission::Dispatch;
use super::tiles::{TileLists, TilePlan};
use super::tuning::{BlockSize, KernelFamily, LOOP_BUDGET, Window, ranges};
use crate::error::{Error, Result};
use crate::model::{EXP_WORK, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Form, KernelPass};
use crate::ops::lowering::{Coordinates, TILE_COLUMNS, TILE_ROWS, TilePattern};
use crate::ops::{LOOSEST_TOLERANCE, Panels, Processor};
use crate::strategy::MIN_MATRIX_UNIT_DIMENSION;

/// The loop over the coordinates of one column tile must fit the budget of an invocation.
const MAX_DIMENSIONS: usize = LOOP_BUDGET - 10_000;

/// The most error that centring on row tiles may leave in the marginals, over the tolerance: on average, and in the few
/// row tiles that span a gap between clusters.
const CENTRED_MEAN_ERROR: f64 = 0.1;
const CENTRED_WORST_ERROR: f64 = 30.0;

pub(super) struct GpuGeometry {
    pub(super) context: Arc<Context>,
    form: Form,
    /// How the softmin is tiled where rows visit every column: in a single pass, and in an iteration on the device. Only
    /// that has the last softmin, without which the centred tile is no faster and rounds a little more.
    pub(super) tile: Tiling,
    pub(super) iteration_tile: Tiling,
    /// 0 for stored costs.
    dimension: usize,
    pub(super) chunks: [Vec<Range<usize>>; 2],
    /// By side and chunk: the points, or for stored costs one block per chunk of the other side.
    buffers: [Vec<Vec<Buffer>>; 2],
    /// The points again, if the tile is of matrix units.
    halves: Option<Halves>,
    /// The last pattern of each side.
    lists: [Mutex<Option<UploadedPattern>>; 2],
}

/// A pattern, and its copy on the device.
type UploadedPattern = (Weak<TilePattern>, Arc<Lists>);

/// The rows of one chunk against the columns of another.
#[derive(Clone, Copy)]
pub(super) struct ChunkPair<'a> {
    pub side: Side,
    pub rows: usize,
    pub columns: usize,
    pub columns_visited: VisitedColumns<'a>,
    /// Where the chunk of columns' bias starts in its buffer, in vec4s.
    pub bias_offset: usize,
}

/// The columns that each row visits.
#[derive(Clone, Copy)]
pub(super) enum VisitedColumns<'a> {
    All,
    /// Lists that the host found.
    Listed(&'a Lists),
    /// Lists that the device finds, in dispatches that suit their size.
    Masked(&'a TileLists, TilePlan),
    /// In a batch whose slots have this many points, those of the row's own problem.
    OwnSlot(usize),
    /// The blocks that a screen keeps, and all of them for the rows that have failed its check.
    Kept(&'a Screen),
    Screening(&'a Screen),
}

impl<'a> VisitedColumns<'a> {
    pub fn of(lists: Option<&'a Lists>) -> Self {
        lists.map_or(VisitedColumns::All, VisitedColumns::Listed)
    }

    pub fn walk(self) -> Walk {
        match self {
            VisitedColumns::All => Walk::All,
            VisitedColumns::Listed(_) => Walk::Listed,
            VisitedColumns::Masked(..) => Walk::Masked,
            VisitedColumns::OwnSlot(_) => Walk::OwnSlot,
            VisitedColumns::Kept(_) => Walk::Kept,
            VisitedColumns::Screening(_) => Walk::Screening,
        }
    }
}

/// Whether the centred softmin is accurate enough. It rounds a row's exponents about three times at the squared distance
/// from the row to its row tile's first, which in kernel units is over ε.
fn row_tiles_are_compact(source: &impl Coordinates, tolerance: f64) -> bool {
    Side::BOTH.into_iter().all(|side| {
        let panels = source.panels::<f32>(side);
        let squared_distance = |i: usize| {
            (0..panels.lines())
                .map(|k| f64::from(panels.get(i, k) - panels.get(i - i % TILE_ROWS, k)).powi(2))
                .sum::<f64>()
        };
        let errors = (0..source.len(side))
            .map(|i| 3.0 * f32::ROUNDOFF * squared_distance(i) / tolerance.min(LOOSEST_TOLERANCE));
        let (total, worst) =
            errors.fold((0.0, 0.0), |(total, worst), error| (total + error, error.max(worst)));
        total / (source.len(side) as f64) < CENTRED_MEAN_ERROR && worst < CENTRED_WORST_ERROR
    })
}

impl GpuGeometry {
    /// `stores_costs` cuts chunks small enough that the costs between two of them fit a binding.
    pub fn new(
        context: &Arc<Context>,
        source: &impl Coordinates,
        tolerance: f64,
        stores_costs: bool,
    ) -> Result<Self> {
        let (form, tuning) = (source.form(), &context.tuning);
        let dimension = if form == Form::Stored { 0 } else { source.dimension(Side::A) };
        let numbers = tuning.binding_bytes / 4;
        let most_dimensions = MAX_DIMENSIONS.min(numbers / PANEL);
        if dimension > most_dimensions {
            let reason = format!(
                "the GPU backend takes at most {most_dimensions} dimensions, not {dimension}; use the CPU backend"
            );
            return Err(Error::TooLarge(reason));
        }
        let mut points = max_chunk_len(tuning, dimension);
        if form == Form::Stored || stores_costs {
            // Square blocks, unless one side is short.
            let shorter = source.len(Side::A).min(source.len(Side::B)).next_multiple_of(PANEL);
            let entries = max_block_entries(tuning);
            points = points.min(entries / shorter.min(entries.isqrt()));
        }
        let points = (points - points % PANEL).max(PANEL);
        let chunks = Side::BOTH.map(|side| ranges(0..source.len(side), points).collect::<Vec<_>>());

        let costs = |side: Side, rows: &Range<usize>, columns: &Range<usize>| {
            // The padding repeats the last row, as that of points does.
            let cost =
                |i: usize, j| source.coordinate(side, (rows.start + i).min(rows.end - 1), columns.start + j);
            let lines = columns.len().next_multiple_of(TILE_COLUMNS);
            context.upload(Panels::<f32>::pack(4 * vec4s(rows), columns.len(), lines, cost).as_slice())
        };
        let upload = |side: Side| {
            let points = (form != Form::Stored).then(|| source.panels::<f32>(side));
            let blocks =
                |rows: &Range<usize>| match &points {
                    Some(points) => Ok(vec![context.upload(
                        &points.as_slice()[rows.start * dimension..][..4 * vec4s(rows) * dimension],
                    )?]),
                    None => chunks[side.other()].iter().map(|columns| costs(side, rows, columns)).collect(),
                };
            chunks[side].iter().map(blocks).collect()
        };
        let buffers = context.capturing_errors(|| Side::try_both(upload))?;
        let is_low = form == Form::BlockDiagonal || dimension <= LOW_DIMENSION;
        let mut tile =
            context.tile(if is_low { KernelFamily::LowDimension } else { KernelFamily::HighDimension });
        let mut halves = None;
        if let Tiling::MatrixUnits(side) = tile {
            if form == Form::Inner && dimension >= MIN_MATRIX_UNIT_DIMENSION {
                halves =
                    context.capturing_errors(|| Halves::new(context, source, &chunks, &buffers, side))?;
            }
            tile = if halves.is_some() { tile } else { Tiling::Staged };
        }
        let is_centred =
            tuning.may_centre && form == Form::Square && is_low && row_tiles_are_compact(source, tolerance);
        Ok(Self {
            context: if is_low { context.clone() } else { context.with_long_dispatches() },
            halves,
            tile,
            iteration_tile: if is_centred { Tiling::Centred } else { tile },
            form,
            dimension,
            chunks,
            buffers,
            lists: Default::default(),
        })
    }

    /// A geometry from a block of costs for each side and pair of chunks.
    pub(super) fn of_costs(
        context: &Arc<Context>,
        chunks: &[Vec<Range<usize>>; 2],
        buffers: [Vec<Vec<Buffer>>; 2],
    ) -> Self {
        let (context, chunks) = (context.clone(), chunks.clone());
        Self {
            tile: context.tile(KernelFamily::LowDimension),
            iteration_tile: context.tile(KernelFamily::LowDimension),
            context,
            form: Form::Stored,
            halves: None,
            dimension: 0,
            chunks,
            buffers,
            lists: Default::default(),
        }
    }

    /// A geometry in one chunk, whose points are wide numbers for the precise passes alone.
    pub(super) fn of_wide_points(
        context: &Arc<Context>,
        source: &impl Coordinates,
        points: [Buffer; 2],
    ) -> Self {
        let chunks = Side::BOTH.map(|side| std::iter::once(0..source.len(side)).collect());
        let of_costs =
            Self::of_costs(&context.with_long_dispatches(), &chunks, points.map(|points| vec![vec![points]]));
        Self { form: source.form(), dimension: source.dimension(Side::A), ..of_costs }
    }

    pub(super) fn dimension(&self) -> usize {
        self.dimension
    }

    pub(super) fn source(&self) -> ScoreInput {
        ScoreInput::new(self.form, self.dimension)
    }

    /// What scores a tile of blocks, which unrolls no dimension.
    pub(super) fn block_source(&self) -> ScoreInput {
        ScoreInput::new(self.form, LOW_DIMENSION + 1)
    }

    /// What undoes the scaling of the operands of matrix units.
    pub(super) fn product_scale(&self) -> f32 {
        self.halves.as_ref().map_or(1.0, |halves| halves.product_scale)
    }

    /// A screen for the rows of `side`, if each side is in one chunk.
    pub(super) fn new_screen(&self, side: Side) -> Result<Screen> {
        Screen::new(&self.context, [self.len(side), self.len(side.other())])
    }

    pub(super) fn is_in_one_chunk(&self) -> bool {
        self.chunks.iter().all(|chunks| chunks.len() == 1)
    }

    /// The pass's pattern on the device.
    pub(super) fn lists(&self, pass: KernelPass) -> Result<Option<Arc<Lists>>> {
        let Some(pattern) = pass.pattern else { return Ok(None) };
        let last = lock(&self.lists[pass.side]).take().filter(|last| last.0.as_ptr() == Arc::as_ptr(pattern));
        let lists = match last {
            Some((_, lists)) => lists,
            None => Arc::new(Lists::upload(&self.context, &self.chunks, pass.side, pattern)?),
        };
        *lock(&self.lists[pass.side]) = Some((Arc::downgrade(pattern), lists.clone()));
        Ok(Some(lists))
    }

    /// The points of a side that is in one chunk.
    pub(super) fn points(&self, side: Side) -> &Buffer {
        &self.buffers[side][0][0]
    }

    pub(super) fn len(&self, side: Side) -> usize {
        self.chunks[side].last().map_or(0, |chunk| chunk.end)
    }

    /// The pairs of a pass over some lists of tiles, or without lists over every tile.
    pub(super) fn pairs_in(&self, lists: Option<&Lists>) -> usize {
        self.pairs_in_tiles(lists.map(Lists::tiles))
    }

    /// The pairs in so many tiles, or else in all. A tile at the edge counts whole, up to the total.
    pub(super) fn pairs_in_tiles(&self, tiles: Option<usize>) -> usize {
        let all = self.len(Side::A) * self.len(Side::B);
        tiles.map_or(all, |tiles| all.min(tiles * TILE_ROWS * TILE_COLUMNS))
    }

    /// Adds a step on this geometry to the account of the call's work.
    pub(super) fn record(&self, what: &'static str, pairs: usize) {
        self.context.meter.record(Processor::Gpu, Side::BOTH.map(|side| self.len(side)), what, pairs);
    }

    /// Multiply-adds per pair. A logarithm or a series counts as two or three more exponentials.
    pub(super) fn pair_work(&self) -> usize {
        match self.form {
            Form::BlockDiagonal => EXP_WORK,
            Form::Power(_) | Form::Wfr => self.dimension + 4 * EXP_WORK,
            _ => self.dimension + EXP_WORK,
        }
    }

    /// One number per point of a side, in a buffer per chunk.
    pub(super) fn upload_vector(&self, side: Side, values: &[f64], padding: f64) -> Result<Vec<Buffer>> {
        self.chunks[side].iter().map(|chunk| self.context.upload(&padded(values, chunk, padding))).collect()
    }

    /// Several numbers per point of a side, in panels of `lines` lines, in a buffer per chunk.
    pub(super) fn upload_panels(
        &self,
        side: Side,
        count: usize,
        lines: usize,
        value: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Result<Vec<Buffer>> {
        let upload = |chunk: &Range<usize>| {
            self.context.upload(
                Panels::<f32>::pack(chunk.len(), count, lines, |point, k| value(chunk.start + point, k))
                    .as_slice(),
            )
        };
        self.chunks[side].iter().map(upload).collect()
    }

    /// All the pairs of two chunks, for a kernel with one vec4 per thread and no work of its own.
    pub(super) fn block(&self, chunk_pair: ChunkPair) -> BlockSize {
        BlockSize {
            vec4s: 0..vec4s(&self.chunks[chunk_pair.side][chunk_pair.rows]),
            column_tiles: self.chunks[chunk_pair.side.other()][chunk_pair.columns]
                .len()
                .div_ceil(TILE_COLUMNS),
            thread_vec4s: 1,
            row_threads: WORKGROUP,
            splits: 1,
            pair_work: self.pair_work(),
            step_loops: self.dimension + 2,
            max_pairs: usize::MAX,
            features: 0,
        }
    }

    /// The dispatches of `kernel` over a block. `inputs` are the bias and the kernel's own, and `params`
    /// gives its own parameters, from whether the dispatch is the first to visit its rows.
    pub(super) fn dispatches<P: Pod>(
        &self,
        chunk_pair: ChunkPair,
        block: &BlockSize,
        kernel: Shader,
        params: impl Fn(bool) -> P,
        output: &Buffer,
        inputs: &[&Buffer],
    ) -> Vec<Dispatch> {
        let ChunkPair { side, rows, columns, columns_visited, .. } = chunk_pair;
        let points = match (kernel, &self.halves) {
            (Shader::Reduce { tile: Tiling::MatrixUnits(_), .. }, Some(Halves { buffers, .. })) => {
                [&buffers[side][rows], &buffers[side.other()][columns]]
            }
            _ if self.form == Form::Stored => [&self.buffers[side][rows][columns]; 2],
            _ => [&self.buffers[side][rows][0], &self.buffers[side.other()][columns][0]],
        };
        let dispatches = self.windows(chunk_pair, block).into_iter().map(|(window, piece)| {
            let lists = match columns_visited {
                VisitedColumns::Masked(lists, _) => Some(&lists.words),
                VisitedColumns::Kept(screen) | VisitedColumns::Screening(screen) => Some(&screen.mask),
                _ => piece.map(|piece| &piece.buffer),
            };

            // A kernel that has no lists declares no binding for them, so any buffer holds their place.
            let buffers = [output, points[0], points[1], inputs[0], lists.unwrap_or(output)];
            let header = WindowParams {
                first_vec4: window.vec4s.start as u32,
                end_vec4: window.vec4s.end as u32,
                splits: block.splits as u32,
                features: block.features as u32,
                first_step: window.steps.start as u32,
                end_step: window.steps.end as u32,
                group_stride: if let VisitedColumns::Masked(_, plan) = columns_visited {
                    plan.parts as u32
                } else {
                    1
                },
                ..self.header(chunk_pair)
            };
            Dispatch {
                kernel,
                params: Uniform::with_header(header, params(columns == 0 && window.steps.start == 0)),
                buffers: buffers.iter().chain(&inputs[1..]).copied().cloned().collect(),
                state: None,
                groups: window.groups,
                work: window.work,
            }
        });
        dispatches.collect()
    }

    /// What the kernels are told of two chunks, with no window within them.
    pub(super) fn header(
        &self,
        ChunkPair { side, columns, columns_visited, bias_offset, .. }: ChunkPair,
    ) -> WindowParams {
        let chunk = &self.chunks[side.other()][columns];
        let column_tiles = chunk.len().div_ceil(TILE_COLUMNS);
        let (mask_grain, pilot_stride) = match columns_visited {
            VisitedColumns::Kept(screen) | VisitedColumns::Screening(screen) => {
                (screen.grain as u32, screen.pilot_stride as u32)
            }
            _ => (1, 1),
        };
        WindowParams {
            mask_grain,
            pilot_stride,
            column_tiles: column_tiles as u32,
            lines: if self.form == Form::Stored { column_tiles * TILE_COLUMNS } else { self.dimension }
                as u32,
            first_column: chunk.start as u32,
            cost_exponent: if let Form::Power(exponent) = self.form { exponent as f32 } else { 0.0 },
            side: side as u32,
            bias_offset: bias_offset as u32,
            slot_vec4s: if let VisitedColumns::OwnSlot(slot) = columns_visited { slot as u32 / 4 } else { 0 },
            ..Zeroable::zeroed()
        }
    }

    /// A block's dispatches, each with its piece of the host's lists.
    fn windows<'a>(&self, chunk_pair: ChunkPair<'a>, block: &BlockSize) -> Vec<(Window, Option<&'a Piece>)> {
        let tuning = &self.context.tuning;
        let with = |windows: Vec<Window>, piece| windows.into_iter().map(move |window| (window, piece));
        match chunk_pair.columns_visited {
            VisitedColumns::All | VisitedColumns::Kept(_) | VisitedColumns::Screening(_) => {
                with(tuning.dense_windows(block), None).collect()
            }
            VisitedColumns::OwnSlot(slot) => with(
                tuning.dense_windows(&BlockSize { column_tiles: slot / TILE_COLUMNS, ..block.clone() }),
                None,
            )
            .collect(),
            VisitedColumns::Masked(_, plan) => with(plan.windows(block), None).collect(),
            VisitedColumns::Listed(Lists(pieces)) => {
                let (row_tile_vec4s, mut windows) = (TILE_ROWS / 4, Vec::new());
                for piece in &pieces[chunk_pair.rows][chunk_pair.columns] {
                    let vec4s = block.vec4s.start.max(row_tile_vec4s * piece.row_tiles.start)
                        ..block.vec4s.end.min(row_tile_vec4s * piece.row_tiles.end);
                    if !vec4s.is_empty() {
                        let column_tiles =
                            |vec4_index| piece.lens[vec4_index / row_tile_vec4s - piece.row_tiles.start];

                        windows.extend(with(
                            tuning.windows(&BlockSize { vec4s, ..block.clone() }, column_tiles),
                            Some(piece),
                        ));
                    }
                }
                windows
            }
        }
    }
}

//! A problem's points or costs in GPU memory, cut into chunks that each fit in a binding. It also builds the
//! dispatches that run a kernel over a pair of chunks.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use bytemuck::{Pod, Zeroable};

use super::chunks::{PANEL, max_block_entries, max_chunk_len, padded, vec4s};
use super::context::Context;
use super::halves::Halves;
use super::lists::{ListSegment, UploadedLists};
use super::lock;
use super::params::{Uniform, WindowParams};
use super::pool::Buffer;
use super::screen::Screen;
use super::shader::{ColumnWalk, ScoreInput, Shader, Tiling, WORKGROUP};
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

/// The highest dimension that the GPU backend accepts, because one thread's loop over the coordinates of a
/// column tile must fit within `LOOP_BUDGET`.
const MAX_DIMENSIONS: usize = LOOP_BUDGET - 10_000;

/// The centred softmin kernel ([`Tiling::Centred`]) is used only if its estimated relative rounding error in
/// the marginals, averaged over rows, is under this multiple of the solver's tolerance.
const CENTRED_MEAN_ERROR: f64 = 0.1;
/// The centred softmin kernel ([`Tiling::Centred`]) is used only if its estimated relative rounding error in
/// every row's marginal is under this multiple of the solver's tolerance. The limit is loose because only a
/// few row tiles span a gap between clusters.
const CENTRED_WORST_ERROR: f64 = 30.0;

/// Both sides' points, or their cost matrix, in GPU buffers and in kernel units.
pub(super) struct GpuGeometry {
    pub(super) context: Arc<Context>,
    form: Form,
    /// The tiling of a softmin pass that the host requests singly, outside an iteration loop on the GPU. It
    /// is never [`Tiling::Centred`], which without the previous softmin as a bound is no faster and rounds a
    /// little more.
    pub(super) tiling: Tiling,
    /// The tiling of the softmin in an iteration on the GPU, which has the previous softmin and so may be
    /// [`Tiling::Centred`].
    pub(super) iteration_tiling: Tiling,
    /// The number of coordinates per point, or 0 for a stored cost matrix.
    dimension: usize,
    /// For each side, the ranges of point indices into which it is cut so that every buffer fits in one GPU
    /// binding.
    pub(super) chunks: [Vec<Range<usize>>; 2],
    /// Indexed by side, then by chunk: one buffer of points or, for stored costs, one buffer of costs for
    /// each chunk of the other side.
    buffers: [Vec<Vec<Buffer>>; 2],
    /// A copy of the points split into f16 parts, if the tiling is [`Tiling::MatrixUnits`].
    halves: Option<Halves>,
    /// The tile pattern that was last uploaded for each side's rows, cached for the next pass.
    lists: [Mutex<Option<UploadedPattern>>; 2],
}

/// A tile pattern on the host, which serves as a cache key by its address, and its copy on the GPU.
type UploadedPattern = (Weak<TilePattern>, Arc<UploadedLists>);

/// The pairs between one chunk of rows and one chunk of columns. A chunk is a range of points that fits in
/// one GPU binding.
#[derive(Clone, Copy)]
pub(super) struct ChunkPair<'a> {
    /// The side whose points are the rows.
    pub side: Side,
    /// The index of the chunk of rows.
    pub rows: usize,
    /// The index of the chunk of columns.
    pub columns: usize,
    pub columns_visited: VisitedColumns<'a>,
    /// The offset of the columns' bias in its buffer, in vec4s.
    pub bias_offset: usize,
}

/// Which columns each row visits in a pass, with the GPU data that lists them.
#[derive(Clone, Copy)]
pub(super) enum VisitedColumns<'a> {
    All,
    /// The rows visit the column tiles that the host's tile search listed and uploaded.
    Listed(&'a UploadedLists),
    /// The rows visit the column tiles that the GPU's own tile search lists. The `TilePlan` sizes the
    /// dispatches.
    Masked(&'a TileLists, TilePlan),
    /// In a batch, each row visits only the columns of its own problem. The value is the padded number of
    /// points per problem.
    OwnSlot(usize),
    /// The rows visit the 64 x 64 blocks of pairs that the screening mask marks as not negligible.
    Kept(&'a Screen),
    /// The rows whose bound on their skipped mass failed its check visit every column, and rebuild their part
    /// of the screening mask. The other rows do nothing.
    Screening(&'a Screen),
}

impl<'a> VisitedColumns<'a> {
    /// Returns `Listed` if the host uploaded tile lists, and otherwise `All`.
    pub fn of(lists: Option<&'a UploadedLists>) -> Self {
        lists.map_or(VisitedColumns::All, VisitedColumns::Listed)
    }

    /// Returns the shader option that iterates over these columns.
    pub fn walk(self) -> ColumnWalk {
        match self {
            VisitedColumns::All => ColumnWalk::All,
            VisitedColumns::Listed(_) => ColumnWalk::Listed,
            VisitedColumns::Masked(..) => ColumnWalk::Masked,
            VisitedColumns::OwnSlot(_) => ColumnWalk::OwnSlot,
            VisitedColumns::Kept(_) => ColumnWalk::Kept,
            VisitedColumns::Screening(_) => ColumnWalk::Screening,
        }
    }
}

/// Returns whether the row tiles of both sides are spatially compact enough for [`Tiling::Centred`] to meet
/// `tolerance`.
///
/// That kernel rounds a row's exponents about three times at the magnitude `|x − c|²`, where `c` is the first
/// point of the row's tile. In kernel units ε is about 1, so the row's relative error is about
/// `3 · roundoff · |x − c|²`.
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
    /// Uploads the points or costs of `source`, and chooses the tilings that are accurate enough for the
    /// target residual `tolerance`. If `stores_costs` is true, the points are cut into chunks small enough
    /// that the costs between any two fit in a binding. Too high a dimension is an `Error::TooLarge`.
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
            // Make the blocks of costs square. If one side is shorter than that, the other's chunks can be
            // longer.
            let shorter = source.len(Side::A).min(source.len(Side::B)).next_multiple_of(PANEL);
            let entries = max_block_entries(tuning);
            points = points.min(entries / shorter.min(entries.isqrt()));
        }
        let points = (points - points % PANEL).max(PANEL);
        let chunks = Side::BOTH.map(|side| ranges(0..source.len(side), points).collect::<Vec<_>>());

        let costs = |side: Side, rows: &Range<usize>, columns: &Range<usize>| {
            // Padding rows repeat the last real row, just as padding points repeat the last real point.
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
        let mut tiling =
            context.tile(if is_low { KernelFamily::LowDimension } else { KernelFamily::HighDimension });
        let mut halves = None;
        if let Tiling::MatrixUnits(side) = tiling {
            if form == Form::Inner && dimension >= MIN_MATRIX_UNIT_DIMENSION {
                halves =
                    context.capturing_errors(|| Halves::new(context, source, &chunks, &buffers, side))?;
            }
            tiling = if halves.is_some() { tiling } else { Tiling::Staged };
        }
        let is_centred =
            tuning.may_centre && form == Form::Square && is_low && row_tiles_are_compact(source, tolerance);
        Ok(Self {
            context: if is_low { context.clone() } else { context.with_long_dispatches() },
            halves,
            tiling,
            iteration_tiling: if is_centred { Tiling::Centred } else { tiling },
            form,
            dimension,
            chunks,
            buffers,
            lists: Default::default(),
        })
    }

    /// Wraps a cost matrix that is already on the GPU. `buffers[side][r][c]` has the costs between chunk `r`
    /// of `side` and chunk `c` of the other side.
    pub(super) fn of_costs(
        context: &Arc<Context>,
        chunks: &[Vec<Range<usize>>; 2],
        buffers: [Vec<Vec<Buffer>>; 2],
    ) -> Self {
        let (context, chunks) = (context.clone(), chunks.clone());
        Self {
            tiling: context.tile(KernelFamily::LowDimension),
            iteration_tiling: context.tile(KernelFamily::LowDimension),
            context,
            form: Form::Stored,
            halves: None,
            dimension: 0,
            chunks,
            buffers,
            lists: Default::default(),
        }
    }

    /// Wraps `points` that are already uploaded in extended precision, as one chunk per side. Only the
    /// kernels of `shaders/precise/` can read such a geometry.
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

    /// Returns the WGSL pieces that compute this geometry's scores.
    pub(super) fn source(&self) -> ScoreInput {
        ScoreInput::new(self.form, self.dimension)
    }

    /// Returns the WGSL pieces that compute this geometry's scores under a 64 x 64 block tiling, which
    /// never unrolls the loop over coordinates.
    pub(super) fn block_source(&self) -> ScoreInput {
        ScoreInput::new(self.form, LOW_DIMENSION + 1)
    }

    /// Returns the factor that undoes, in an inner product, the scaling of the points into f16's range. It is
    /// 1 unless matrix units are used.
    pub(super) fn product_scale(&self) -> f32 {
        self.halves.as_ref().map_or(1.0, |halves| halves.product_scale)
    }

    /// Allocates the screening mask and bounds with which passes over the rows of `side` skip negligible
    /// blocks of pairs. Each side must be a single chunk.
    pub(super) fn new_screen(&self, side: Side) -> Result<Screen> {
        Screen::new(&self.context, [self.len(side), self.len(side.other())])
    }

    pub(super) fn is_in_one_chunk(&self) -> bool {
        self.chunks.iter().all(|chunks| chunks.len() == 1)
    }

    /// Returns the tile pattern of `pass` as lists on the GPU, uploading it unless it was the last one used
    /// for that side. `None` if the pass has no pattern.
    pub(super) fn lists(&self, pass: KernelPass) -> Result<Option<Arc<UploadedLists>>> {
        let Some(pattern) = pass.pattern else { return Ok(None) };
        let last = lock(&self.lists[pass.side]).take().filter(|last| last.0.as_ptr() == Arc::as_ptr(pattern));
        let lists = match last {
            Some((_, lists)) => lists,
            None => Arc::new(UploadedLists::upload(&self.context, &self.chunks, pass.side, pattern)?),
        };
        *lock(&self.lists[pass.side]) = Some((Arc::downgrade(pattern), lists.clone()));
        Ok(Some(lists))
    }

    /// Returns the buffer of the points of `side`, which must be a single chunk.
    pub(super) fn points(&self, side: Side) -> &Buffer {
        &self.buffers[side][0][0]
    }

    pub(super) fn len(&self, side: Side) -> usize {
        self.chunks[side].last().map_or(0, |chunk| chunk.end)
    }

    /// Returns the number of pairs that a pass over the tile `lists` visits, or N x M for `None`, a dense
    /// pass.
    pub(super) fn pairs_in(&self, lists: Option<&UploadedLists>) -> usize {
        self.pairs_in_tiles(lists.map(UploadedLists::tiles))
    }

    /// Returns the number of pairs in `tiles` tiles, or N x M for `None`. Partial tiles at the edges count as
    /// whole ones, so the result is capped at N x M.
    pub(super) fn pairs_in_tiles(&self, tiles: Option<usize>) -> usize {
        let all = self.len(Side::A) * self.len(Side::B);
        tiles.map_or(all, |tiles| all.min(tiles * TILE_ROWS * TILE_COLUMNS))
    }

    /// Records in the call's meter that the step named `what` visited `pairs` pairs on the GPU.
    pub(super) fn record(&self, what: &'static str, pairs: usize) {
        self.context.meter.record(Processor::Gpu, Side::BOTH.map(|side| self.len(side)), what, pairs);
    }

    /// Returns the estimated multiply-adds to score and exponentiate one pair. The logarithm or series in the
    /// power and WFR costs is counted as three more exponentials.
    pub(super) fn pair_work(&self) -> usize {
        match self.form {
            Form::BlockDiagonal => EXP_WORK,
            Form::Power(_) | Form::Wfr => self.dimension + 4 * EXP_WORK,
            _ => self.dimension + EXP_WORK,
        }
    }

    /// Uploads one value per point of `side`, in one buffer per chunk, each filled to whole panels with
    /// `padding`.
    pub(super) fn upload_vector(&self, side: Side, values: &[f64], padding: f64) -> Result<Vec<Buffer>> {
        self.chunks[side].iter().map(|chunk| self.context.upload(&padded(values, chunk, padding))).collect()
    }

    /// Uploads `value(point, k)` for `k < count` and each point of `side`, in one buffer per chunk. The
    /// layout is panels with `lines ≥ count` values per point, padded with zeros.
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

    /// Returns the default [`BlockSize`] for all the pairs of `chunk_pair`: one vec4 of rows per thread, one
    /// thread per row, and only the work of scoring. Callers override the fields in which their kernel
    /// differs.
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

    /// Returns the dispatches that run `kernel` over the pairs in `block`, within the device's limits.
    ///
    /// `inputs` is the bias, then any further buffers that the kernel reads. `params(is_first)` gives the
    /// kernel's own uniform parameters, which follow the [`WindowParams`], where `is_first` is true if no
    /// earlier dispatch has visited the same rows.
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
            (Shader::Reduce { tiling: Tiling::MatrixUnits(_), .. }, Some(Halves { buffers, .. })) => {
                [&buffers[side][rows], &buffers[side.other()][columns]]
            }
            _ if self.form == Form::Stored => [&self.buffers[side][rows][columns]; 2],
            _ => [&self.buffers[side][rows][0], &self.buffers[side.other()][columns][0]],
        };
        let dispatches = self.windows(chunk_pair, block).into_iter().map(|(window, segment)| {
            let lists = match columns_visited {
                VisitedColumns::Masked(lists, _) => Some(&lists.words),
                VisitedColumns::Kept(screen) | VisitedColumns::Screening(screen) => Some(&screen.mask),
                _ => segment.map(|segment| &segment.buffer),
            };

            // A kernel without tile lists does not declare their binding, so `output` serves as a
            // placeholder.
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

    /// Returns the uniform parameters that all dispatches over a chunk of rows and a chunk of columns share.
    /// The fields that select one dispatch's rows, steps and splits are left at 0.
    pub(super) fn header(
        &self,
        ChunkPair { side, columns, columns_visited, bias_offset, .. }: ChunkPair,
    ) -> WindowParams {
        let chunk = &self.chunks[side.other()][columns];
        let column_tiles = chunk.len().div_ceil(TILE_COLUMNS);
        let (blocks_per_mask_bit, pilot_stride) = match columns_visited {
            VisitedColumns::Kept(screen) | VisitedColumns::Screening(screen) => {
                (screen.grain as u32, screen.pilot_stride as u32)
            }
            _ => (1, 1),
        };
        WindowParams {
            blocks_per_mask_bit,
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

    /// Cuts the pairs in `block` into the ranges of rows and of column tiles that each dispatch covers. If
    /// the host listed the tiles, each range comes with the segment of the lists that it reads.
    fn windows<'a>(
        &self,
        chunk_pair: ChunkPair<'a>,
        block: &BlockSize,
    ) -> Vec<(Window, Option<&'a ListSegment>)> {
        let tuning = &self.context.tuning;
        let with = |windows: Vec<Window>, segment| windows.into_iter().map(move |window| (window, segment));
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
            VisitedColumns::Listed(UploadedLists(segments)) => {
                let (row_tile_vec4s, mut windows) = (TILE_ROWS / 4, Vec::new());
                for segment in &segments[chunk_pair.rows][chunk_pair.columns] {
                    let vec4s = block.vec4s.start.max(row_tile_vec4s * segment.row_tiles.start)
                        ..block.vec4s.end.min(row_tile_vec4s * segment.row_tiles.end);
                    if !vec4s.is_empty() {
                        let column_tiles =
                            |vec4_index| segment.lens[vec4_index / row_tile_vec4s - segment.row_tiles.start];

                        windows.extend(with(
                            tuning.windows(&BlockSize { vec4s, ..block.clone() }, column_tiles),
                            Some(segment),
                        ));
                    }
                }
                windows
            }
        }
    }
}

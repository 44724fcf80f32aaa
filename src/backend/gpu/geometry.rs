//! A geometry in device memory, cut into chunks that fit a binding.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use bytemuck::Pod;
use wgpu::Buffer;

use super::context::{Context, lock};
use super::lists::Lists;
use super::params::{Uniform, WindowParams};
use super::shader::{Kernel, Source, WORKGROUP};
use super::submission::Dispatch;
use super::tuning::{Block, LOOP_BUDGET, Tuning, ranges};
use crate::error::{Error, Result};
use crate::model::{EXP_WORK, Side};
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Form, KernelPass};
use crate::ops::lowering::{BAND, Coordinates, Panels, STRIP, TilePattern};

pub(super) const PANEL: usize = <f32 as Float>::LANES;
/// The most features that one reduction takes.
pub(super) const MAX_CHANNELS: usize = 16;
/// The loop over the coordinates of one strip must fit the budget of an invocation.
const MAX_DIMENSIONS: usize = LOOP_BUDGET - 10_000;

pub(super) struct GpuGeometry {
    pub(super) context: Arc<Context>,
    form: Form,
    /// 0 for stored costs.
    dimension: usize,
    pub(super) chunks: [Vec<Range<usize>>; 2],
    /// By side and chunk: the points, or for stored costs one block per chunk of the other side.
    buffers: [Vec<Vec<Buffer>>; 2],
    /// The last pattern of each side.
    lists: [Mutex<Option<Uploaded>>; 2],
}

/// A pattern, and its copy on the device.
type Uploaded = (Weak<TilePattern>, Arc<Lists>);

/// The rows of one chunk against the columns of another.
#[derive(Clone, Copy)]
pub(super) struct ChunkPair<'a> {
    pub side: Side,
    pub rows: usize,
    pub columns: usize,
    pub lists: Option<&'a Lists>,
}

/// The quads of a chunk, with the padding of its last panel.
pub(super) fn quads(chunk: &Range<usize>) -> usize {
    chunk.len().next_multiple_of(PANEL) / 4
}

/// The longest chunk whose points and sums fit a binding, and whose rows fit a dispatch.
pub(super) fn max_chunk_len(tuning: &Tuning, dimension: usize) -> usize {
    (tuning.binding_bytes / 4 / dimension.max(2 + MAX_CHANNELS)).min(4 * WORKGROUP * tuning.workgroups)
}

impl GpuGeometry {
    /// `stores_costs` cuts chunks small enough that the costs between two of them fit a binding.
    pub fn new(context: &Arc<Context>, source: &impl Coordinates, stores_costs: bool) -> Result<Self> {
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
            points = points.min(numbers / shorter.min(numbers.isqrt()));
        }
        let points = (points - points % PANEL).max(PANEL);
        let chunks = Side::BOTH.map(|side| ranges(0..source.len(side), points).collect::<Vec<_>>());

        let upload = |side: Side, chunk: &Range<usize>, coordinates: &Range<usize>, lines: usize| {
            let value = |point, k| source.coordinate(side, chunk.start + point, coordinates.start + k);
            context.upload(Panels::<f32>::pack(chunk.len(), coordinates.len(), lines, value).as_slice())
        };
        let blocks = |side: Side, chunk: &Range<usize>| match form {
            Form::Stored => {
                let block = |columns: &Range<usize>| {
                    upload(side, chunk, columns, columns.len().next_multiple_of(STRIP))
                };
                chunks[side.other()].iter().map(block).collect()
            }
            _ => Ok(vec![upload(side, chunk, &(0..dimension), dimension)?]),
        };
        let buffers = context.capturing_errors(|| {
            Side::try_both(|side| chunks[side].iter().map(|chunk| blocks(side, chunk)).collect())
        })?;

        Ok(Self { context: context.clone(), form, dimension, chunks, buffers, lists: Default::default() })
    }

    /// A geometry from a block of costs for each side and pair of chunks.
    pub(super) fn of_costs(
        context: &Arc<Context>,
        chunks: &[Vec<Range<usize>>; 2],
        buffers: [Vec<Vec<Buffer>>; 2],
    ) -> Self {
        let (context, chunks) = (context.clone(), chunks.clone());
        Self { context, form: Form::Stored, dimension: 0, chunks, buffers, lists: Default::default() }
    }

    pub(super) fn source(&self, listed: bool) -> Source {
        Source::new(self.form, self.dimension, listed)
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

    pub(super) fn len(&self, side: Side) -> usize {
        self.chunks[side].last().map_or(0, |chunk| chunk.end)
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
        let upload = |chunk: &Range<usize>| {
            let mut numbers: Vec<f32> = values[chunk.clone()].iter().map(|&value| value as f32).collect();
            numbers.resize(4 * quads(chunk), padding as f32);
            self.context.upload(&numbers)
        };
        self.chunks[side].iter().map(upload).collect()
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

    /// All the pairs of two chunks, for a kernel with one quad per thread and no work of its own.
    pub(super) fn block(&self, chunk_pair: ChunkPair) -> Block {
        Block {
            quads: 0..quads(&self.chunks[chunk_pair.side][chunk_pair.rows]),
            strips: self.chunks[chunk_pair.side.other()][chunk_pair.columns].len().div_ceil(STRIP),
            thread_quads: 1,
            splits: 1,
            pair_work: self.pair_work(),
            step_loops: self.dimension + 2,
            max_pairs: usize::MAX,
        }
    }

    /// The dispatches of `kernel` over a block. `inputs` are the bias and the kernel's own, and `params`
    /// gives its own parameters, from whether the dispatch is the first to visit its rows.
    pub(super) fn dispatches<P: Pod>(
        &self,
        chunk_pair: ChunkPair,
        block: &Block,
        kernel: Kernel,
        params: impl Fn(bool) -> P,
        output: &Buffer,
        inputs: &[&Buffer],
    ) -> Vec<Dispatch> {
        let ChunkPair { side, rows, columns, lists } = chunk_pair;
        let (points, lines) = match self.form {
            Form::Stored => ([&self.buffers[side][rows][columns]; 2], block.strips * STRIP),
            _ => ([&self.buffers[side][rows][0], &self.buffers[side.other()][columns][0]], self.dimension),
        };
        let tuning = &self.context.tuning;
        // Each window with the buffer of its lists. Without lists, any buffer fills their binding.
        let windows: Vec<_> = match lists {
            None => tuning
                .windows(block, |_| block.strips)
                .into_iter()
                .map(|window| (window, inputs[0]))
                .collect(),
            Some(Lists(pieces)) => {
                let band_quads = BAND / 4;
                let mut windows = Vec::new();
                for piece in &pieces[rows][columns] {
                    let quads = block.quads.start.max(band_quads * piece.bands.start)
                        ..block.quads.end.min(band_quads * piece.bands.end);
                    if !quads.is_empty() {
                        let own = tuning.windows(&Block { quads, ..block.clone() }, |quad| {
                            piece.lens[quad / band_quads - piece.bands.start]
                        });
                        windows.extend(own.into_iter().map(|window| (window, &piece.buffer)));
                    }
                }
                windows
            }
        };
        let dispatches = windows.into_iter().map(|(window, lists)| {
            let inputs =
                [points[0], points[1], inputs[0], lists].into_iter().chain(inputs[1..].iter().copied());
            let header = WindowParams {
                first_quad: window.quads.start as u32,
                end_quad: window.quads.end as u32,
                strips: block.strips as u32,
                splits: block.splits as u32,
                first_step: window.steps.start as u32,
                end_step: window.steps.end as u32,
                lines: lines as u32,
                first_column: self.chunks[side.other()][columns].start as u32,
                cost_exponent: if let Form::Power(exponent) = self.form { exponent as f32 } else { 0.0 },
            };
            Dispatch {
                kernel,
                params: Uniform::with_header(header, params(columns == 0 && window.steps.start == 0)),
                output: output.clone(),
                inputs: inputs.cloned().collect(),
                groups: window.groups,
                work: window.work,
            }
        });
        dispatches.collect()
    }
}

//! A geometry in device memory, cut into chunks that fit a binding.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use wgpu::Buffer;

use super::context::{Context, lock};
use super::job::Dispatch;
use super::lists::Lists;
use super::shader::{Kernel, Params, Source, WORKGROUP};
use super::store::Store;
use super::tuning::{Block, LOOP_BUDGET, Tuning, ranges};
use crate::backend::lowered::kernels::{Form, KernelPass, MOST_STORED_BYTES, STRIP};
use crate::backend::lowered::pattern::{BAND, Pattern};
use crate::backend::lowered::{Number, Panels, Points};
use crate::error::{Error, Result};
use crate::model::Side;

pub(super) const PANEL: usize = <f32 as Number>::LANES;
/// The most features that one reduction takes.
pub(super) const MOST_CHANNELS: usize = 16;
/// The loop over the coordinates of one strip must fit the budget of an invocation.
const MOST_DIMENSIONS: usize = LOOP_BUDGET - 10_000;

pub(crate) struct Resident {
    pub(super) context: Arc<Context>,

    form: Form,
    /// 0 for stored costs.
    dimension: usize,
    pub(super) chunks: [Vec<Range<usize>>; 2],
    /// By side and chunk: the points, or for stored costs one block per chunk of the other side.
    buffers: [Vec<Vec<Buffer>>; 2],
    /// The last pattern of each side.
    lists: [Mutex<Option<Uploaded>>; 2],
    pub(super) store: Option<Store>,
}

type Uploaded = (Weak<Pattern>, Arc<Lists>);

/// The rows of one chunk against the columns of another.
#[derive(Clone, Copy)]
pub(super) struct Meeting<'a> {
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
pub(super) fn most_points(tuning: &Tuning, dimension: usize) -> usize {
    (tuning.binding_bytes / 4 / dimension.max(2 + MOST_CHANNELS)).min(4 * WORKGROUP * tuning.workgroups)
}

impl Resident {
    pub fn new(context: &Arc<Context>, lowering: &impl Points, shortcuts: bool) -> Result<Self> {
        let (form, tuning) = (lowering.form(), &context.tuning);
        let dimension = if form == Form::Stored { 0 } else { lowering.dimension(Side::A) };
        let numbers = tuning.binding_bytes / 4;
        let most_dimensions = MOST_DIMENSIONS.min(numbers / PANEL);
        if dimension > most_dimensions {
            let reason = format!(
                "the GPU backend takes at most {most_dimensions} dimensions, not {dimension}; use the CPU backend"
            );
            return Err(Error::TooLarge(reason));
        }
        let mut points = most_points(tuning, dimension);
        let pairs = lowering.len(Side::A).saturating_mul(lowering.len(Side::B));
        let stores = shortcuts && dimension >= tuning.storing_dimension && pairs <= MOST_STORED_BYTES / 8;
        if form == Form::Stored || stores {
            // Square blocks, unless one side is short.
            let shorter = lowering.len(Side::A).min(lowering.len(Side::B)).next_multiple_of(PANEL);
            points = points.min(numbers / shorter.min(numbers.isqrt()));
        }
        let points = (points - points % PANEL).max(PANEL);
        let chunks = Side::BOTH.map(|side| ranges(0..lowering.len(side), points).collect::<Vec<_>>());

        let upload = |side: Side, chunk: &Range<usize>, coordinates: &Range<usize>, lines: usize| {
            let value = |point, k| lowering.coordinate(side, chunk.start + point, coordinates.start + k);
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
        let buffers = context.guard(|| {
            Side::try_both(|side| chunks[side].iter().map(|chunk| blocks(side, chunk)).collect())
        })?;
        let store = stores.then(Store::default);
        Ok(Self {
            context: context.clone(),
            form,
            dimension,
            chunks,
            buffers,
            lists: Default::default(),
            store,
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
            context,
            form: Form::Stored,
            dimension: 0,
            chunks,
            buffers,
            lists: Default::default(),
            store: None,
        }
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
            None => Arc::new(Lists::upload(self, pass.side, pattern)?),
        };
        *lock(&self.lists[pass.side]) = Some((Arc::downgrade(pattern), lists.clone()));
        Ok(Some(lists))
    }

    pub(super) fn len(&self, side: Side) -> usize {
        self.chunks[side].last().map_or(0, |chunk| chunk.end)
    }

    /// Multiply-adds per pair, counting the exponential as twelve.
    pub(super) fn pair_work(&self) -> usize {
        match self.form {
            Form::Stacked => 12,
            Form::Power(_) | Form::Wfr => self.dimension + 48,
            _ => self.dimension + 12,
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

    /// All the pairs of a meeting, for a kernel with one quad per thread and no work of its own.
    pub(super) fn block(&self, meeting: Meeting) -> Block {
        Block {
            quads: 0..quads(&self.chunks[meeting.side][meeting.rows]),
            strips: self.chunks[meeting.side.other()][meeting.columns].len().div_ceil(STRIP),
            thread_quads: 1,
            splits: 1,
            pair_work: self.pair_work(),
            step_loops: self.dimension + 2,
            most_pairs: usize::MAX,
        }
    }

    /// The dispatches of `kernel` over a block. `inputs` are the bias and the kernel's own, and `params`
    /// has the fields that the block does not set.
    pub(super) fn dispatches(
        &self,
        meeting: Meeting,
        block: &Block,
        kernel: Kernel,
        params: Params,
        output: &Buffer,
        inputs: &[&Buffer],
    ) -> Vec<Dispatch> {
        let Meeting { side, rows, columns, lists } = meeting;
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
            let params = Params {
                first_quad: window.quads.start as u32,
                end_quad: window.quads.end as u32,
                strips: block.strips as u32,
                splits: block.splits as u32,
                first_step: window.steps.start as u32,
                end_step: window.steps.end as u32,
                lines: lines as u32,
                fresh: u32::from(columns == 0 && window.steps.start == 0),
                origin: self.chunks[side.other()][columns].start as u32,
                shape: if let Form::Power(exponent) = self.form { exponent as f32 } else { 0.0 },
                ..params
            };
            Dispatch {
                kernel,
                params,
                output: output.clone(),
                inputs: inputs.cloned().collect(),
                groups: window.groups,
                work: window.work,
            }
        });
        dispatches.collect()
    }
}

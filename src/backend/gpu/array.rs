//! Arrays in device memory, in square blocks that fit a binding. Each block is in panels, as stored costs are.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::Pod;

use super::Gpu;
use super::chunks::{PANEL, max_block_entries, max_chunk_len, quads};
use super::context::Context;
use super::geometry::GpuGeometry;
use super::halves::split;
use super::params::{
    BlendParams, BlockParams, CompareParams, DistortParams, ProductParams, TransposeParams, Uniform,
};
use super::pool::Buffer;
use super::shader::{ArrayKernel, Kernel, Tile};
use super::submission::{Dispatch, Submitter};
use super::tuning::{Family, LOOP_BUDGET, ranges};
use crate::error::{Error, Result};
use crate::model::EXP_WORK;
use crate::ops::Panels;
use crate::ops::adapters::Lowered;
use crate::ops::array::{Comparison, DeviceArray, Entries, downcast, lower_logs, record_array_step};
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::FAR;
use crate::ops::{Array, ArrayCosts, Operators, Processor};

/// A product adds at most this many terms into one f32 sum.
const DEPTH: usize = 512;
/// A comparison adds this many strips into one.
const SEGMENT: usize = 16;
/// The direct contraction adds at most this many rows of the plan into one.
const DISTORT_DEPTH: usize = 64;
/// In multiply-adds: an entry that is only loaded and stored, and a term `|x − y|^p`.
const LOAD_WORK: usize = 8;
const POWER_WORK: usize = 32;

pub(crate) struct GpuArray {
    context: Arc<Context>,
    chunks: [Vec<Range<usize>>; 2],
    /// By chunk of rows, then by chunk of columns.
    blocks: Vec<Vec<Buffer>>,
}

fn lines(chunk: &Range<usize>) -> usize {
    chunk.len().next_multiple_of(STRIP)
}

/// One block that is being filled.
struct OutputBlock<'a> {
    dispatches: &'a mut Vec<Dispatch>,
    context: &'a Context,
    output: Buffer,
    /// Its chunk of rows and of columns.
    at: [usize; 2],
    quads: usize,
    lines: usize,
    strips: usize,
}

impl OutputBlock<'_> {
    /// Runs a kernel over the block. `work` is the multiply-adds of one entry.
    fn fill(&mut self, fill: ArrayKernel, work: usize, params: impl Pod, inputs: &[&Buffer]) {
        let (tuning, strip_work, tile) = (&self.context.tuning, 4 * self.quads * STRIP * work, fill.tile());
        let group_strips = tile.workgroup_splits();
        let most_strips =
            (tuning.dispatch_work / strip_work / group_strips).clamp(1, tuning.workgroups) * group_strips;
        for strips in ranges(0..self.strips, most_strips) {
            let [quads, lines, first_strip, end_strip] =
                [self.quads, self.lines, strips.start, strips.end].map(|n| n as u32);
            self.dispatches.push(Dispatch {
                kernel: Kernel::Array(fill),
                params: Uniform::with_header(BlockParams { quads, lines, first_strip, end_strip }, params),
                buffers: std::iter::once(&self.output).chain(inputs.iter().copied()).cloned().collect(),
                state: None,
                groups: [
                    (self.quads / tile.quads()).div_ceil(tile.row_threads()),
                    strips.len().div_ceil(group_strips),
                ],
                work: strip_work * strips.len(),
            });
        }
    }
}

impl GpuArray {
    pub fn upload(context: &Arc<Context>, shape: [usize; 2], entry: Entries) -> Result<Array> {
        // A staged workgroup takes 64 rows.
        let side = max_chunk_len(&context.tuning, 0)
            .min(64 * context.tuning.workgroups)
            .min(max_block_entries(&context.tuning).isqrt());
        let chunks = shape.map(|len| ranges(0..len, (side - side % PANEL).max(PANEL)).collect::<Vec<_>>());
        let block = |rows: &Range<usize>, columns: &Range<usize>| {
            let entry = |i, j| entry(rows.start + i, columns.start + j);
            context.upload(Panels::<f32>::pack(rows.len(), columns.len(), lines(columns), entry).as_slice())
        };
        let band = |rows| chunks[1].iter().map(|columns| block(rows, columns)).collect();
        let blocks = context.capturing_errors(|| chunks[0].iter().map(band).collect())?;
        Ok(Arc::new(Self { context: context.clone(), chunks, blocks }))
    }

    /// An array that starts as zeros, and whose blocks `fill` then works on.
    fn build(
        &self,
        chunks: [&Vec<Range<usize>>; 2],
        fill: impl Fn(&mut OutputBlock) -> Result<()>,
    ) -> Result<Self> {
        let context = &*self.context;
        let blocks = context.capturing_errors(|| {
            let (mut submitter, mut blocks) =
                (Submitter::new(&self.context)?, vec![Vec::new(); chunks[0].len()]);
            for (r, rows) in chunks[0].iter().enumerate() {
                for (c, columns) in chunks[1].iter().enumerate() {
                    let (quads, lines) = (quads(rows), lines(columns));
                    let (output, strips) = (context.storage(16 * quads * lines)?, lines / STRIP);
                    blocks[r].push(output.clone());
                    let mut dispatches = Vec::new();
                    fill(&mut OutputBlock {
                        dispatches: &mut dispatches,
                        context,
                        output,
                        at: [r, c],
                        quads,
                        lines,
                        strips,
                    })?;
                    // Block by block, so that what one needed can serve the next.
                    submitter.run_once(&dispatches)?;
                }
            }
            submitter.read::<f32>(&blocks[0][0], 1).map(|_| blocks)
        })?;
        let built = Self { context: self.context.clone(), chunks: chunks.map(Vec::clone), blocks };
        built.record_visit();
        Ok(built)
    }

    /// Adds an operation that visits each entry to the account of the call's work.
    fn record_visit(&self) {
        let shape = self.chunks.each_ref().map(|chunks| chunks.last().map_or(0, |chunk| chunk.end));
        record_array_step(&self.context.meter, Processor::Gpu, shape);
    }

    /// A block as an operand of a product with this tile. Matrix units take its halves and its rows' units, which `target`'s
    /// dispatches then start by making.
    fn operand(&self, target: &mut OutputBlock, at: [usize; 2], tile: Tile) -> Result<Vec<Buffer>> {
        let Tile::MatrixUnits(side) = tile else { return Ok(vec![self.block(at).clone()]) };
        let shape = [quads(&self.chunks[0][at[0]]), lines(&self.chunks[1][at[1]])];
        let (dispatch, buffers) = split(&self.context, self.block(at), shape, side, None)?;
        target.dispatches.push(dispatch);
        Ok(buffers.into())
    }

    fn block(&self, [rows, columns]: [usize; 2]) -> &Buffer {
        &self.blocks[rows][columns]
    }
}

impl DeviceArray for GpuArray {
    fn times_transpose(&self, other: &dyn DeviceArray, factor: f64) -> Result<Array> {
        let (other, tile) = (downcast::<Self>(other), self.context.tile(Family::Product));
        Ok(Arc::new(self.build([&self.chunks[0], &other.chunks[0]], |target| {
            for (k, chunk) in self.chunks[1].iter().enumerate() {
                let (rows, columns) = (
                    self.operand(target, [target.at[0], k], tile)?,
                    other.operand(target, [target.at[1], k], tile)?,
                );
                let inputs: Vec<&Buffer> = rows.iter().zip(&columns).flat_map(<[_; 2]>::from).collect();
                for steps in ranges(0..chunk.len(), DEPTH) {
                    let [first_line, end_line, operand_lines] =
                        [steps.start, steps.end, lines(chunk)].map(|n| n as u32);
                    let params = ProductParams { first_line, end_line, operand_lines, factor: factor as f32 };
                    target.fill(ArrayKernel::Product(tile), steps.len(), params, &inputs);
                }
            }
            Ok(())
        })?))
    }

    fn blend(&self, other: &dyn DeviceArray, factors: [f64; 2]) -> Result<Array> {
        let params = BlendParams { left_factor: factors[0] as f32, right_factor: factors[1] as f32 };
        Ok(Arc::new(self.build(self.chunks.each_ref(), |target| {
            target.fill(
                ArrayKernel::Blend,
                LOAD_WORK,
                params,
                &[self.block(target.at), downcast::<Self>(other).block(target.at)],
            );
            Ok(())
        })?))
    }

    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array> {
        let logs = lower_logs(logs);
        Ok(Arc::new(self.build(self.chunks.each_ref(), |target| {
            let [rows, columns] = [0, 1].map(|side| {
                let chunk = &self.chunks[side][target.at[side]];
                let mut numbers: Vec<f32> = logs[side][chunk.clone()].iter().map(|&log| log as f32).collect();
                numbers.resize(4 * quads(chunk), -FAR as f32);
                self.context.upload(&numbers)
            });
            target.fill(ArrayKernel::Gibbs, EXP_WORK + 4, (), &[self.block(target.at), &rows?, &columns?]);
            Ok(())
        })?))
    }

    fn compare(&self, other: &dyn DeviceArray) -> Result<Comparison> {
        let (context, mut sums) = (&*self.context, Comparison::default());
        self.record_visit();
        context.capturing_errors(|| {
            let mut submitter = Submitter::new(&self.context)?;
            for (r, rows) in self.chunks[0].iter().enumerate() {
                for (c, columns) in self.chunks[1].iter().enumerate() {
                    let (quads, lines, at) = (quads(rows), lines(columns), [r, c]);
                    let segments = (lines / STRIP).div_ceil(SEGMENT);
                    let (output, mut dispatches) = (context.storage(32 * quads * segments)?, Vec::new());
                    let params =
                        CompareParams { strips: (lines / STRIP) as u32, segment_strips: SEGMENT as u32 };
                    OutputBlock {
                        dispatches: &mut dispatches,
                        context,
                        output: output.clone(),
                        at,
                        quads,
                        lines,
                        strips: segments,
                    }
                    .fill(
                        ArrayKernel::Compare,
                        LOAD_WORK * SEGMENT,
                        params,
                        &[self.block(at), downcast::<Self>(other).block(at)],
                    );
                    submitter.run_once(&dispatches)?;
                    for [dots, distances] in submitter.read::<[[f32; 4]; 2]>(&output, quads * segments)? {
                        sums.dot += dots.map(f64::from).iter().sum::<f64>();
                        sums.distance += distances.map(f64::from).iter().sum::<f64>();
                    }
                }
            }
            let is_finite = (sums.dot + sums.distance).is_finite();
            if is_finite { Ok(sums) } else { Err(Error::Gpu(format!("a kernel returned {sums:?}"))) }
        })
    }

    fn contract_directly(
        &self,
        distances: [&dyn DeviceArray; 2],
        exponent: f64,
        factor: f64,
    ) -> Result<Array> {
        let [a, b] = distances.map(downcast::<Self>);
        Ok(Arc::new(self.build(self.chunks.each_ref(), |target| {
            let [i, j] = target.at;
            for (k, rows) in self.chunks[0].iter().enumerate() {
                for (l, columns) in self.chunks[1].iter().enumerate() {
                    let (inputs, work) =
                        ([a.block([i, k]), b.block([j, l]), self.block([k, l])], POWER_WORK * lines(columns));
                    let affordable = self.context.tuning.dispatch_work / (4 * target.quads * STRIP * work);
                    let depth = affordable.min(LOOP_BUDGET / (lines(columns) + 2)).clamp(1, DISTORT_DEPTH);
                    for steps in ranges(0..rows.len(), depth) {
                        let params = DistortParams {
                            first_k: steps.start as u32,
                            end_k: steps.end as u32,
                            left_lines: lines(rows) as u32,
                            right_lines: lines(columns) as u32,
                            rows: self.chunks[0][i].len() as u32,
                            columns: self.chunks[1][j].len() as u32,
                            factor: factor as f32,
                            exponent: exponent as f32,
                        };
                        target.fill(ArrayKernel::Distort, steps.len() * work, params, &inputs);
                    }
                }
            }
            Ok(())
        })?))
    }

    fn operators(&self, costs: ArrayCosts) -> Result<Arc<dyn Operators>> {
        let transposed = self.build([&self.chunks[1], &self.chunks[0]], |target| {
            let [columns, rows] = target.at;
            let params = TransposeParams { source_lines: lines(&self.chunks[1][columns]) as u32 };
            target.fill(ArrayKernel::Transpose, LOAD_WORK, params, &[self.block([rows, columns])]);
            Ok(())
        })?;
        let geometry =
            GpuGeometry::of_costs(&self.context, &self.chunks, [self.blocks.clone(), transposed.blocks]);
        Ok(Arc::new(Lowered::new(Arc::new(Gpu::streaming(geometry)), costs.units(), costs.strategy, None)))
    }
}

//! Dense f32 matrices in GPU memory, with the operations that Gromov-Wasserstein needs. A matrix is cut into
//! square blocks that each fit in a binding, and a block has the same panel layout as stored costs.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::Pod;

use super::Gpu;
use super::chunks::{PANEL, max_block_entries, max_chunk_len, vec4s};
use super::context::Context;
use super::geometry::GpuGeometry;
use super::halves::split;
use super::params::{
    BlendParams, BlockParams, CompareParams, DistortParams, ProductParams, TransposeParams, Uniform,
};
use super::pool::Buffer;
use super::shader::{ArrayKernel, Shader, Tiling};
use super::submission::{Dispatch, Submitter};
use super::tuning::{KernelFamily, LOOP_BUDGET, ranges};
use crate::error::{Error, Result};
use crate::model::EXP_WORK;
use crate::ops::Panels;
use crate::ops::adapters::Lowered;
use crate::ops::array::{Comparison, DeviceArray, Entries, downcast, lower_logs, record_array_step};
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::kernels::FAR;
use crate::ops::{Array, ArrayCosts, Operators, Processor};

/// The most terms of each inner product that one dispatch of a matrix product adds into an f32 sum.
const MAX_PRODUCT_TERMS: usize = 512;
/// The column tiles per f32 partial sum when two matrices are compared. The host adds the partial sums in
/// f64.
const SEGMENT_COLUMN_TILES: usize = 16;
/// When the Gromov-Wasserstein distortion is summed term by term, the most rows of the plan that one dispatch
/// adds into an f32 sum.
const MAX_DISTORT_ROWS: usize = 64;
/// The time to load and store one matrix entry, in multiply-adds.
const LOAD_WORK: usize = 8;
/// The time to compute one term `|x − y|^p` of the Gromov-Wasserstein distortion, in multiply-adds.
const POWER_WORK: usize = 32;

/// A dense f32 matrix in GPU memory, stored as a grid of blocks.
pub(crate) struct GpuArray {
    context: Arc<Context>,
    /// The ranges of rows (index 0) and of columns (index 1) that cut the matrix into blocks, each of which
    /// fits in one GPU binding.
    chunks: [Vec<Range<usize>>; 2],
    /// The GPU buffers of the matrix's blocks, indexed by chunk of rows and then by chunk of columns.
    blocks: Vec<Vec<Buffer>>,
}

/// Returns the number of columns that a matrix block stores for `chunk`: its length, padded to whole column
/// tiles.
fn lines(chunk: &Range<usize>) -> usize {
    chunk.len().next_multiple_of(TILE_COLUMNS)
}

/// One block of a result matrix, and the list that collects the dispatches which compute it.
struct OutputBlock<'a> {
    dispatches: &'a mut Vec<Dispatch>,
    context: &'a Context,
    output: Buffer,
    /// The block's position: the index of its chunk of rows, and of its chunk of columns.
    at: [usize; 2],
    vec4s: usize,
    /// The number of columns in this block of the matrix, padded to whole column tiles.
    lines: usize,
    column_tiles: usize,
}

impl OutputBlock<'_> {
    /// Appends the dispatches that run the kernel `fill` over the whole block. `work` is the multiply-adds
    /// per entry.
    fn fill(&mut self, fill: ArrayKernel, work: usize, params: impl Pod, inputs: &[&Buffer]) {
        let (tuning, column_tile_work, tiling) =
            (&self.context.tuning, 4 * self.vec4s * TILE_COLUMNS * work, fill.tiling());
        let group_column_tiles = tiling.workgroup_splits();
        let most_column_tiles = (tuning.dispatch_work / column_tile_work / group_column_tiles)
            .clamp(1, tuning.workgroups)
            * group_column_tiles;
        for column_tiles in ranges(0..self.column_tiles, most_column_tiles) {
            let [vec4s, lines, first_column_tile, end_column_tile] =
                [self.vec4s, self.lines, column_tiles.start, column_tiles.end].map(|n| n as u32);
            self.dispatches.push(Dispatch {
                kernel: Shader::Array(fill),
                params: Uniform::with_header(
                    BlockParams { vec4s, lines, first_column_tile, end_column_tile },
                    params,
                ),
                buffers: std::iter::once(&self.output).chain(inputs.iter().copied()).cloned().collect(),
                state: None,
                groups: [
                    (self.vec4s / tiling.vec4s()).div_ceil(tiling.row_threads()),
                    column_tiles.len().div_ceil(group_column_tiles),
                ],
                work: column_tile_work * column_tiles.len(),
            });
        }
    }
}

impl GpuArray {
    /// Uploads the matrix of `shape` (rows, columns) whose entries are `entry(i, j)`, rounded to f32.
    pub fn upload(context: &Arc<Context>, shape: [usize; 2], entry: Entries) -> Result<Array> {
        // A block tiling covers only 64 rows per workgroup, so the workgroup limit also bounds a block's
        // side.
        let side = max_chunk_len(&context.tuning, 0)
            .min(64 * context.tuning.workgroups)
            .min(max_block_entries(&context.tuning).isqrt());
        let chunks = shape.map(|len| ranges(0..len, (side - side % PANEL).max(PANEL)).collect::<Vec<_>>());
        let block = |rows: &Range<usize>, columns: &Range<usize>| {
            let entry = |i, j| entry(rows.start + i, columns.start + j);
            context.upload(Panels::<f32>::pack(rows.len(), columns.len(), lines(columns), entry).as_slice())
        };
        let row_of_blocks = |rows| chunks[1].iter().map(|columns| block(rows, columns)).collect();
        let blocks = context.capturing_errors(|| chunks[0].iter().map(row_of_blocks).collect())?;
        Ok(Arc::new(Self { context: context.clone(), chunks, blocks }))
    }

    /// Returns a new matrix with the given chunks of rows and columns. Each block starts as zeros, and `fill`
    /// adds the dispatches that compute it. Waits until they have run.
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
                    let (vec4s, lines) = (vec4s(rows), lines(columns));
                    let (output, column_tiles) = (context.storage(16 * vec4s * lines)?, lines / TILE_COLUMNS);
                    blocks[r].push(output.clone());
                    let mut dispatches = Vec::new();
                    fill(&mut OutputBlock {
                        dispatches: &mut dispatches,
                        context,
                        output,
                        at: [r, c],
                        vec4s,
                        lines,
                        column_tiles,
                    })?;
                    // Queue each block's dispatches at once, so that the pool can reuse their temporary
                    // buffers for later blocks.
                    submitter.run_once(&dispatches)?;
                }
            }
            submitter.read::<f32>(&blocks[0][0], 1).map(|_| blocks)
        })?;
        let built = Self { context: self.context.clone(), chunks: chunks.map(Vec::clone), blocks };
        built.record_visit();
        Ok(built)
    }

    /// Records in the call's meter one operation that visits every entry of this matrix.
    fn record_visit(&self) {
        let shape = self.chunks.each_ref().map(|chunks| chunks.last().map_or(0, |chunk| chunk.end));
        record_array_step(&self.context.meter, Processor::Gpu, shape);
    }

    /// Returns the buffers through which a product with `tiling` reads the block `at`. That is the block
    /// itself, except for matrix units, which read its f16 parts and its rows' inverse scales. The dispatch
    /// that computes those is appended to the dispatches of the result block `target`.
    fn operand(&self, target: &mut OutputBlock, at: [usize; 2], tiling: Tiling) -> Result<Vec<Buffer>> {
        let Tiling::MatrixUnits(side) = tiling else { return Ok(vec![self.block(at).clone()]) };
        let shape = [vec4s(&self.chunks[0][at[0]]), lines(&self.chunks[1][at[1]])];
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
        let (other, tiling) = (downcast::<Self>(other), self.context.tile(KernelFamily::Product));
        Ok(Arc::new(self.build([&self.chunks[0], &other.chunks[0]], |target| {
            for (k, chunk) in self.chunks[1].iter().enumerate() {
                let (rows, columns) = (
                    self.operand(target, [target.at[0], k], tiling)?,
                    other.operand(target, [target.at[1], k], tiling)?,
                );
                let inputs: Vec<&Buffer> = rows.iter().zip(&columns).flat_map(<[_; 2]>::from).collect();
                for steps in ranges(0..chunk.len(), MAX_PRODUCT_TERMS) {
                    let [first_line, end_line, operand_lines] =
                        [steps.start, steps.end, lines(chunk)].map(|n| n as u32);
                    let params = ProductParams { first_line, end_line, operand_lines, factor: factor as f32 };
                    target.fill(ArrayKernel::Product(tiling), steps.len(), params, &inputs);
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
                numbers.resize(4 * vec4s(chunk), -FAR as f32);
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
                    let (vec4s, lines, at) = (vec4s(rows), lines(columns), [r, c]);
                    let segments = (lines / TILE_COLUMNS).div_ceil(SEGMENT_COLUMN_TILES);
                    let (output, mut dispatches) = (context.storage(32 * vec4s * segments)?, Vec::new());
                    let params = CompareParams {
                        column_tiles: (lines / TILE_COLUMNS) as u32,
                        segment_column_tiles: SEGMENT_COLUMN_TILES as u32,
                    };
                    OutputBlock {
                        dispatches: &mut dispatches,
                        context,
                        output: output.clone(),
                        at,
                        vec4s,
                        lines,
                        column_tiles: segments,
                    }
                    .fill(
                        ArrayKernel::Compare,
                        LOAD_WORK * SEGMENT_COLUMN_TILES,
                        params,
                        &[self.block(at), downcast::<Self>(other).block(at)],
                    );
                    submitter.run_once(&dispatches)?;
                    for [dots, distances] in submitter.read::<[[f32; 4]; 2]>(&output, vec4s * segments)? {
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
                    let affordable =
                        self.context.tuning.dispatch_work / (4 * target.vec4s * TILE_COLUMNS * work);
                    let depth = affordable.min(LOOP_BUDGET / (lines(columns) + 2)).clamp(1, MAX_DISTORT_ROWS);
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
        Ok(Arc::new(Lowered::new(Arc::new(Gpu::dense(geometry)), costs.units(), costs.strategy, None)))
    }
}

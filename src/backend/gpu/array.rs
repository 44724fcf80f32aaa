//! Arrays in device memory, in square blocks that fit a binding. Each block is in panels, as stored costs are.

use std::ops::Range;
use std::sync::Arc;

use wgpu::Buffer;

use super::context::Context;
use super::job::{Dispatch, Job};
use super::resident::{PANEL, Resident, most_points, quads};
use super::shader::{Fill, Kernel, Params, WORKGROUP};
use super::tuning::{LOOP_BUDGET, ranges};
use crate::backend::Operators;
use crate::backend::array::{Array, Comparison, Entries, Pricing, Stored, lower_logs, same};
use crate::backend::lowered::kernels::{FAR, STRIP};
use crate::backend::lowered::{Lowered, Panels};
use crate::error::{Error, Result};

/// A product adds at most this many terms into one f32 sum.
const DEPTH: usize = 512;
/// A comparison adds this many strips into one.
const SEGMENT: usize = 16;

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
struct Target<'a, 'b> {
    job: &'a mut Job<'b>,
    context: &'a Context,
    output: Buffer,
    /// Its chunk of rows and of columns.
    at: [usize; 2],
    quads: usize,
    lines: usize,
    strips: usize,
}

impl Target<'_, '_> {
    /// Runs a kernel over the block. `work` is the multiply-adds of one entry.
    fn fill(&mut self, fill: Fill, work: usize, params: Params, inputs: &[&Buffer]) -> Result<()> {
        let (tuning, strip_work) = (&self.context.tuning, 4 * self.quads * STRIP * work);
        for strips in ranges(0..self.strips, (tuning.dispatch_work / strip_work).clamp(1, tuning.workgroups))
        {
            let [end_quad, lines, origin] = [self.quads, self.lines, strips.start].map(|n| n as u32);
            self.job.push(Dispatch {
                kernel: Kernel::Array(fill),
                params: Params { end_quad, lines, origin, ..params },
                output: self.output.clone(),
                inputs: inputs.iter().copied().cloned().collect(),
                groups: [(self.quads / fill.quads()).div_ceil(WORKGROUP), strips.len()],
                work: strip_work * strips.len(),
            })?;
        }
        Ok(())
    }
}

impl GpuArray {
    pub fn upload(context: &Arc<Context>, shape: [usize; 2], entry: Entries) -> Result<Array> {
        let side = most_points(&context.tuning, 0).min((context.tuning.binding_bytes / 4).isqrt());
        let chunks = shape.map(|len| ranges(0..len, (side - side % PANEL).max(PANEL)).collect::<Vec<_>>());
        let block = |rows: &Range<usize>, columns: &Range<usize>| {
            let entry = |i, j| entry(rows.start + i, columns.start + j);
            context.upload(Panels::<f32>::pack(rows.len(), columns.len(), lines(columns), entry).as_slice())
        };
        let band = |rows| chunks[1].iter().map(|columns| block(rows, columns)).collect();
        let blocks = context.guard(|| chunks[0].iter().map(band).collect())?;
        Ok(Arc::new(Self { context: context.clone(), chunks, blocks }))
    }

    /// An array that starts as zeros, and whose blocks `fill` then works on.
    fn build(
        &self,
        chunks: [&Vec<Range<usize>>; 2],
        fill: impl Fn(&mut Target) -> Result<()>,
    ) -> Result<Self> {
        let context = &*self.context;
        let blocks = context.guard(|| {
            let (mut job, mut blocks) = (Job::new(context), vec![Vec::new(); chunks[0].len()]);
            for (r, rows) in chunks[0].iter().enumerate() {
                for (c, columns) in chunks[1].iter().enumerate() {
                    let (quads, lines) = (quads(rows), lines(columns));
                    let (output, strips) = (context.storage(16 * quads * lines), lines / STRIP);
                    blocks[r].push(output.clone());
                    fill(&mut Target { job: &mut job, context, output, at: [r, c], quads, lines, strips })?;
                }
            }
            job.read::<f32>(&blocks[0][0], 1).map(|_| blocks)
        })?;
        Ok(Self { context: self.context.clone(), chunks: chunks.map(Vec::clone), blocks })
    }

    fn block(&self, [rows, columns]: [usize; 2]) -> &Buffer {
        &self.blocks[rows][columns]
    }
}

impl Stored for GpuArray {
    fn times_transpose(&self, other: &dyn Stored, factor: f64) -> Result<Array> {
        let (other, fill) = (same::<Self>(other), Fill::Product { quads: self.context.tuning.quads });
        Ok(Arc::new(self.build([&self.chunks[0], &other.chunks[0]], |target| {
            for (k, chunk) in self.chunks[1].iter().enumerate() {
                let inputs = [self.block([target.at[0], k]), other.block([target.at[1], k])];
                for steps in ranges(0..chunk.len(), DEPTH) {
                    let [first_step, end_step, count] =
                        [steps.start, steps.end, lines(chunk)].map(|n| n as u32);
                    let params =
                        Params { first_step, end_step, count, sharpness: factor as f32, ..Params::default() };
                    target.fill(fill, steps.len(), params, &inputs)?;
                }
            }
            Ok(())
        })?))
    }

    fn blend(&self, other: &dyn Stored, factors: [f64; 2]) -> Result<Array> {
        let params = Params { sharpness: factors[0] as f32, shape: factors[1] as f32, ..Params::default() };
        Ok(Arc::new(self.build(self.chunks.each_ref(), |target| {
            target.fill(
                Fill::Blend,
                8,
                params,
                &[self.block(target.at), same::<Self>(other).block(target.at)],
            )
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
            target.fill(Fill::Gibbs, 16, Params::default(), &[self.block(target.at), &rows?, &columns?])
        })?))
    }

    fn compare(&self, other: &dyn Stored) -> Result<Comparison> {
        let (context, mut sums) = (&*self.context, Comparison::default());
        context.guard(|| {
            let mut job = Job::new(context);
            for (r, rows) in self.chunks[0].iter().enumerate() {
                for (c, columns) in self.chunks[1].iter().enumerate() {
                    let (quads, lines, at) = (quads(rows), lines(columns), [r, c]);
                    let segments = (lines / STRIP).div_ceil(SEGMENT);
                    let output = context.storage(32 * quads * segments);
                    let params = Params {
                        strips: (lines / STRIP) as u32,
                        splits: SEGMENT as u32,
                        ..Params::default()
                    };
                    Target {
                        job: &mut job,
                        context,
                        output: output.clone(),
                        at,
                        quads,
                        lines,
                        strips: segments,
                    }
                    .fill(
                        Fill::Compare,
                        8 * SEGMENT,
                        params,
                        &[self.block(at), same::<Self>(other).block(at)],
                    )?;
                    for [dots, distances] in job.read::<[[f32; 4]; 2]>(&output, quads * segments)? {
                        sums.dot += dots.map(f64::from).iter().sum::<f64>();
                        sums.distance += distances.map(f64::from).iter().sum::<f64>();
                    }
                }
            }
            let is_finite = (sums.dot + sums.distance).is_finite();
            if is_finite { Ok(sums) } else { Err(Error::Gpu(format!("a kernel returned {sums:?}"))) }
        })
    }

    fn distort(&self, distances: [&dyn Stored; 2], exponent: f64, factor: f64) -> Result<Array> {
        let [a, b] = distances.map(same::<Self>);
        Ok(Arc::new(self.build(self.chunks.each_ref(), |target| {
            let [i, j] = target.at;
            for (k, rows) in self.chunks[0].iter().enumerate() {
                for (l, columns) in self.chunks[1].iter().enumerate() {
                    let (inputs, work) =
                        ([a.block([i, k]), b.block([j, l]), self.block([k, l])], 32 * lines(columns));
                    let affordable = self.context.tuning.dispatch_work / (4 * target.quads * STRIP * work);
                    let depth = affordable.min(LOOP_BUDGET / (lines(columns) + 2)).clamp(1, 64);
                    for steps in ranges(0..rows.len(), depth) {
                        let params = Params {
                            first_step: steps.start as u32,
                            end_step: steps.end as u32,
                            count: lines(rows) as u32,
                            strips: lines(columns) as u32,
                            quads: self.chunks[0][i].len() as u32,
                            splits: self.chunks[1][j].len() as u32,
                            sharpness: factor as f32,
                            shape: exponent as f32,
                            ..Params::default()
                        };
                        target.fill(Fill::Distort, steps.len() * work, params, &inputs)?;
                    }
                }
            }
            Ok(())
        })?))
    }

    fn operators(&self, pricing: Pricing) -> Result<Arc<dyn Operators>> {
        let transposed = self.build([&self.chunks[1], &self.chunks[0]], |target| {
            let [columns, rows] = target.at;
            let params = Params { count: lines(&self.chunks[1][columns]) as u32, ..Params::default() };
            target.fill(Fill::Transpose, 8, params, &[self.block([rows, columns])])
        })?;
        let resident =
            Resident::of_costs(&self.context, &self.chunks, [self.blocks.clone(), transposed.blocks]);
        Ok(Arc::new(Lowered::new(resident, pricing.units(), None)))
    }
}

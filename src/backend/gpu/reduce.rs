//! Reductions along rows, and whole sweeps, on the device.

use std::f64::consts::LOG2_E;

use wgpu::Buffer;

use super::geometry::{ChunkPair, GpuGeometry, MAX_CHANNELS, quads};
use super::lists::Lists;
use super::params::{MergeParams, ReduceParams, Uniform, UpdateParams};
use super::shader::{Kernel, Payload, WORKGROUP};
use super::submission::{Dispatch, Submitter};
use super::tuning::{Block, ranges};
use crate::error::{Error, Result};
use crate::model::{EXP_WORK, Entropy, Side};
use crate::ops::Features;
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, LARGEST, Update};

/// Capped so that its product with any difference of scores is finite. f32 resolves nothing that sharp.
fn kernel_sharpness(sharpness: f64) -> f32 {
    sharpness.clamp(1e-30, 1e9) as f32
}

/// The reduction of one side's rows, ready to run any number of times.
struct Reduction<'a> {
    geometry: &'a GpuGeometry,
    side: Side,
    lists: Option<&'a Lists>,
    sharpness: f32,
    payload: Payload,
    thread_quads: usize,
    /// By chunk of rows: the number of splits, and their partial sums.
    partials: Vec<(usize, Buffer)>,
}

impl<'a> Reduction<'a> {
    fn new(geometry: &'a GpuGeometry, pass: KernelPass, lists: Option<&'a Lists>, payload: Payload) -> Self {
        let KernelPass { side, sharpness, .. } = pass;
        let tuning = &geometry.context.tuning;
        let thread_quads = payload.quads(tuning.quads);
        let density = pass.pattern.map_or(1.0, |pattern| pattern.density(pass.bias.len()));
        let strips = (density * geometry.chunks[side.other()][0].len().div_ceil(STRIP) as f64) as usize;
        let partials = geometry.chunks[side].iter().map(|chunk| {
            let bytes = 16 * quads(chunk) * (2 + payload.channels());
            let splits = tuning.splits(quads(chunk) / thread_quads, strips).min(tuning.binding_bytes / bytes);
            (splits, geometry.context.storage(splits * bytes))
        });
        Self {
            geometry,
            side,
            lists,
            sharpness: kernel_sharpness(sharpness),
            payload,
            thread_quads,
            partials: partials.collect(),
        }
    }

    fn merge_params(&self, rows: usize) -> MergeParams {
        let quads = quads(&self.geometry.chunks[self.side][rows]) as u32;
        MergeParams { quads, splits: self.partials[rows].0 as u32, sharpness: self.sharpness }
    }

    /// Fills the partial sums. `values` has the payload's buffers, by chunk of columns like `bias`.
    fn sum(&self, submitter: &mut Submitter, bias: &[Buffer], values: &[Buffer]) -> Result<()> {
        let kernel = Kernel::Reduce {
            source: self.geometry.source(self.lists.is_some()),
            quads: self.thread_quads,
            payload: self.payload,
        };
        for (rows, (splits, partials)) in self.partials.iter().enumerate() {
            for (columns, bias) in bias.iter().enumerate() {
                let chunk_pair = ChunkPair { side: self.side, rows, columns, lists: self.lists };
                let mut block = Block {
                    thread_quads: self.thread_quads,
                    splits: *splits,
                    ..self.geometry.block(chunk_pair)
                };
                block.pair_work += self.payload.channels();
                let inputs: Vec<_> = std::iter::once(bias).chain(values.get(columns)).collect();
                let MergeParams { quads, sharpness, .. } = self.merge_params(rows);
                let params = |is_first: bool| ReduceParams { quads, sharpness, starts_sums: is_first.into() };
                let dispatches =
                    self.geometry.dispatches(chunk_pair, &block, kernel, params, partials, &inputs);
                dispatches.into_iter().try_for_each(|dispatch| submitter.push(dispatch))?;
            }
        }
        Ok(())
    }

    /// A dispatch that reads the partial sums of a chunk, a thread per quad.
    fn per_quad(&self, rows: usize, kernel: Kernel, params: Uniform, output: &Buffer) -> Dispatch {
        let ((splits, partials), quads) =
            (&self.partials[rows], quads(&self.geometry.chunks[self.side][rows]));
        let (groups, work) = ([quads.div_ceil(WORKGROUP), 1], 4 * quads * splits * (EXP_WORK + 4));
        Dispatch { kernel, params, output: output.clone(), inputs: vec![partials.clone()], groups, work }
    }

    /// Merges the partial sums and gives `store(row, k, number)` each number of the reduction.
    fn read(&self, submitter: &mut Submitter, mut store: impl FnMut(usize, usize, f64)) -> Result<()> {
        let width = 2 + self.payload.channels();
        for (rows, chunk) in self.geometry.chunks[self.side].iter().enumerate() {
            let merged = self.geometry.context.storage(16 * quads(chunk) * width);
            submitter.push(self.per_quad(
                rows,
                Kernel::Merge { channels: width - 2 },
                Uniform::new(self.merge_params(rows)),
                &merged,
            ))?;
            let numbers: Vec<[f32; 4]> = submitter.read(&merged, quads(chunk) * width)?;
            for (i, row) in chunk.clone().enumerate() {
                for k in 0..width {
                    let number = numbers[i / 4 * width + k][i % 4];
                    if !number.is_finite() {
                        return Err(Error::Gpu(format!("a kernel returned {number}")));
                    }
                    store(row, k, number.into());
                }
            }
        }
        Ok(())
    }
}

pub(super) fn reduce(geometry: &GpuGeometry, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
    let (columns, width) = (pass.side.other(), channels.width());
    let bias = geometry.upload_vector(columns, pass.bias, -FAR)?;
    let lists = geometry.lists(pass)?;
    let mut submitter = Submitter::new(&geometry.context);
    let mut result = vec![0.0; geometry.len(pass.side) * width];
    // `first` is the first channel that this run computes.
    let mut run = |payload: Payload, values: &[Buffer], first: usize| {
        let reduction = Reduction::new(geometry, pass, lists.as_deref(), payload);
        reduction.sum(&mut submitter, &bias, values)?;
        reduction.read(&mut submitter, |row, k, number| match if k < 2 { k } else { first + k } {
            k if k < width => result[row * width + k] = number,
            _ => {}
        })
    };
    match channels {
        Channels::None => run(Payload::None, &[], 0)?,
        Channels::Cost { offsets } => run(Payload::Cost, &geometry.upload_vector(columns, offsets, 0.0)?, 0)?,
        Channels::Features(Features { count, value, sloped }) => {
            let lines = if count <= 4 { 4 } else { MAX_CHANNELS };
            for group in ranges(0..count, lines) {
                let values =
                    geometry.upload_panels(columns, group.len(), lines, |j, k| value(j, group.start + k))?;
                run(
                    if sloped { Payload::Slopes(lines) } else { Payload::Features(lines) },
                    &values,
                    group.start,
                )?;
            }
        }
    }
    Ok(result)
}

fn aprox_arguments(entropy: Entropy, origin: f64, epsilon: f64) -> [f64; 3] {
    entropy.aprox_arguments(origin, epsilon).map(|number| number.clamp(-LARGEST, LARGEST))
}

pub(super) fn sweeps(
    geometry: &GpuGeometry,
    pass: KernelPass,
    updates: [Update; 2],
    count: usize,
) -> Result<Vec<f64>> {
    let epsilon = LOG2_E / pass.sharpness;
    let reductions =
        Side::BOTH.map(|side| Reduction::new(geometry, KernelPass { side, ..pass }, None, Payload::None));
    let points = Side::try_both(|side| {
        let Update { entropies, origins, bases } = &updates[side];
        let value = |i: usize, k| {
            if k == 0 { bases[i] } else { aprox_arguments(entropies[i], origins[i], epsilon)[k - 1] }
        };
        geometry.upload_panels(side, 3, 3, value)
    })?;
    let biases = [
        geometry.chunks[Side::A].iter().map(|chunk| geometry.context.storage(16 * quads(chunk))).collect(),
        geometry.upload_vector(Side::B, pass.bias, -FAR)?,
    ];

    let mut submitter = Submitter::new(&geometry.context);
    for side in Side::BOTH.into_iter().cycle().take(2 * count - 1) {
        reductions[side].sum(&mut submitter, &biases[side.other()], &[])?;
        let entropy = updates[side].entropies[0];
        for (rows, bias) in biases[side].iter().enumerate() {
            let MergeParams { quads, splits, sharpness } = reductions[side].merge_params(rows);
            let params = UpdateParams {
                quads,
                splits,
                sharpness,
                rows: geometry.chunks[side][rows].len() as u32,
                aprox_constant: aprox_arguments(entropy, 0.0, epsilon)[2] as f32,
            };
            let mut dispatch = reductions[side].per_quad(
                rows,
                Kernel::Update(entropy.aprox_shader()),
                Uniform::new(params),
                bias,
            );
            dispatch.inputs.push(points[side][rows].clone());
            submitter.push(dispatch)?;
        }
    }
    reductions[Side::B].sum(&mut submitter, &biases[Side::A], &[])?;
    let mut result = vec![0.0; 2 * geometry.len(Side::B)];
    reductions[Side::B].read(&mut submitter, |row, k, number| result[2 * row + k] = number)?;
    Ok(result)
}

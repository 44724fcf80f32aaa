//! Reductions along rows, and whole sweeps, on the device.

use std::f64::consts::LOG2_E;

use wgpu::Buffer;

use super::job::{Dispatch, Job};
use super::kernel_sharpness;
use super::lists::Lists;
use super::resident::{MOST_CHANNELS, Meeting, Resident, quads};
use super::shader::{Aprox, Kernel, Params, Payload, WORKGROUP};
use super::tuning::{Block, ranges};
use crate::backend::Features;
use crate::backend::lowered::kernels::{Channels, FAR, KernelPass, LARGEST, STRIP, Update};
use crate::error::{Error, Result};
use crate::model::{Entropy, Side};

/// The reduction of one side's rows, ready to run any number of times.
struct Reduction<'a> {
    resident: &'a Resident,
    side: Side,
    lists: Option<&'a Lists>,
    sharpness: f32,
    payload: Payload,
    thread_quads: usize,
    /// By chunk of rows: the number of splits, and their partial sums.
    partials: Vec<(usize, Buffer)>,
}

impl<'a> Reduction<'a> {
    fn new(resident: &'a Resident, pass: KernelPass, lists: Option<&'a Lists>, payload: Payload) -> Self {
        let KernelPass { side, sharpness, .. } = pass;
        let tuning = &resident.context.tuning;
        let thread_quads = payload.quads(tuning.quads);
        let density = pass.pattern.map_or(1.0, |pattern| pattern.density(pass.bias.len()));
        let strips = (density * resident.chunks[side.other()][0].len().div_ceil(STRIP) as f64) as usize;
        let partials = resident.chunks[side].iter().map(|chunk| {
            let bytes = 16 * quads(chunk) * (2 + payload.channels());
            let splits = tuning.splits(quads(chunk) / thread_quads, strips).min(tuning.binding_bytes / bytes);
            (splits, resident.context.storage(splits * bytes))
        });
        Self {
            resident,
            side,
            lists,
            sharpness: kernel_sharpness(sharpness),
            payload,
            thread_quads,
            partials: partials.collect(),
        }
    }

    fn params(&self, rows: usize) -> Params {
        let chunk = &self.resident.chunks[self.side][rows];
        Params {
            quads: quads(chunk) as u32,
            splits: self.partials[rows].0 as u32,
            sharpness: self.sharpness,
            count: chunk.len() as u32,
            ..Params::default()
        }
    }

    /// Fills the partial sums. `values` has the payload's buffers, by chunk of columns like `bias`.
    fn sum(&self, job: &mut Job, bias: &[Buffer], values: &[Buffer]) -> Result<()> {
        let kernel = Kernel::Reduce {
            source: self.resident.source(self.lists.is_some()),
            quads: self.thread_quads,
            payload: self.payload,
        };
        for (rows, (splits, partials)) in self.partials.iter().enumerate() {
            for (columns, bias) in bias.iter().enumerate() {
                let meeting = Meeting { side: self.side, rows, columns, lists: self.lists };
                let mut block = Block {
                    thread_quads: self.thread_quads,
                    splits: *splits,
                    ..self.resident.block(meeting)
                };
                block.pair_work += self.payload.channels();
                let inputs: Vec<_> = std::iter::once(bias).chain(values.get(columns)).collect();
                let dispatches =
                    self.resident.dispatches(meeting, &block, kernel, self.params(rows), partials, &inputs);
                dispatches.into_iter().try_for_each(|dispatch| job.push(dispatch))?;
            }
        }
        Ok(())
    }

    /// A dispatch that reads the partial sums of a chunk, a thread per quad.
    fn per_quad(&self, rows: usize, kernel: Kernel, output: &Buffer) -> Dispatch {
        let params = self.params(rows);
        let (splits, partials) = &self.partials[rows];
        let (groups, work) =
            ([(params.quads as usize).div_ceil(WORKGROUP), 1], 64 * params.quads as usize * splits);
        Dispatch { kernel, params, output: output.clone(), inputs: vec![partials.clone()], groups, work }
    }

    /// Merges the partial sums and gives `store(row, k, number)` each number of the reduction.
    fn read(&self, job: &mut Job, mut store: impl FnMut(usize, usize, f64)) -> Result<()> {
        let width = 2 + self.payload.channels();
        for (rows, chunk) in self.resident.chunks[self.side].iter().enumerate() {
            let merged = self.resident.context.storage(16 * quads(chunk) * width);
            job.push(self.per_quad(rows, Kernel::Merge { channels: width - 2 }, &merged))?;
            let numbers: Vec<[f32; 4]> = job.read(&merged, quads(chunk) * width)?;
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

pub(super) fn reduce(resident: &Resident, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
    let (columns, width) = (pass.side.other(), channels.width());
    let bias = resident.upload_vector(columns, pass.bias, -FAR)?;
    let lists = resident.lists(pass)?;
    let mut job = Job::new(&resident.context);
    let mut result = vec![0.0; resident.len(pass.side) * width];
    // `first` is the first channel that this run computes.
    let mut run = |payload: Payload, values: &[Buffer], first: usize| {
        let reduction = Reduction::new(resident, pass, lists.as_deref(), payload);
        reduction.sum(&mut job, &bias, values)?;
        reduction.read(&mut job, |row, k, number| match if k < 2 { k } else { first + k } {
            k if k < width => result[row * width + k] = number,
            _ => {}
        })
    };
    match channels {
        Channels::None => run(Payload::None, &[], 0)?,
        Channels::Cost { offsets } => run(Payload::Cost, &resident.upload_vector(columns, offsets, 0.0)?, 0)?,
        Channels::Features(Features { count, value, sloped }) => {
            let lines = if count <= 4 { 4 } else { MOST_CHANNELS };
            for group in ranges(0..count, lines) {
                let values =
                    resident.upload_panels(columns, group.len(), lines, |j, k| value(j, group.start + k))?;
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

/// The numbers `[u, v, shape]` that the pieces in `shaders/aprox` take.
fn aprox_numbers(entropy: Entropy, origin: f64, epsilon: f64) -> [f64; 3] {
    let numbers = match entropy {
        Entropy::Balanced => [1.0, 0.0, 0.0],
        Entropy::Kl { rho } => [rho / (rho + epsilon), -origin * epsilon / (rho + epsilon), 0.0],
        Entropy::Tv { rho } => [-rho - origin, rho - origin, 0.0],
        Entropy::Range { low, high } => [-origin, epsilon * low.ln(), epsilon * high.ln()],
        Entropy::Power { rho, s } => [origin, rho / epsilon, epsilon / (1.0 - s)],
    };
    numbers.map(|number| number.clamp(-LARGEST, LARGEST))
}

pub(super) fn sweeps(
    resident: &Resident,
    pass: KernelPass,
    updates: [Update; 2],
    count: usize,
) -> Result<Vec<f64>> {
    let epsilon = LOG2_E / pass.sharpness;
    let reductions =
        Side::BOTH.map(|side| Reduction::new(resident, KernelPass { side, ..pass }, None, Payload::None));
    let points = Side::try_both(|side| {
        let Update { entropies, origins, bases } = &updates[side];
        let value = |i: usize, k| {
            if k == 0 { bases[i] } else { aprox_numbers(entropies[i], origins[i], epsilon)[k - 1] }
        };
        resident.upload_panels(side, 3, 3, value)
    })?;
    let biases = [
        resident.chunks[Side::A].iter().map(|chunk| resident.context.storage(16 * quads(chunk))).collect(),
        resident.upload_vector(Side::B, pass.bias, -FAR)?,
    ];

    let mut job = Job::new(&resident.context);
    for side in Side::BOTH.into_iter().cycle().take(2 * count - 1) {
        reductions[side].sum(&mut job, &biases[side.other()], &[])?;
        let entropy = updates[side].entropies[0];
        for (rows, bias) in biases[side].iter().enumerate() {
            let mut dispatch = reductions[side].per_quad(rows, Kernel::Update(Aprox::of(entropy)), bias);
            dispatch.params.shape = aprox_numbers(entropy, 0.0, epsilon)[2] as f32;
            dispatch.inputs.push(points[side][rows].clone());
            job.push(dispatch)?;
        }
    }
    reductions[Side::B].sum(&mut job, &biases[Side::A], &[])?;
    let mut result = vec![0.0; 2 * resident.len(Side::B)];
    reductions[Side::B].read(&mut job, |row, k, number| result[2 * row + k] = number)?;
    Ok(result)
}

//! The two passes that certificates need in more than f32 precision: the softmin, and each row's few highest
//! scores.
//!
//! They compute in f64 if the device has it. Otherwise they use double-single arithmetic, in which a number
//! is the unevaluated sum `high + low` of two f32s. `shaders/precise/` has the kernels.

use std::sync::Arc;

use rayon::prelude::*;

use super::chunks::{PANEL, vec4s};
use super::context::Context;
use super::geometry::{ChunkPair, GpuGeometry, VisitedColumns};
use super::params::PreciseParams;
use super::pool::Buffer;
use super::shader::{PreciseCost, PreciseKernel, Shader, WORKGROUP};
use super::submission::Submitter;
use super::tuning::{BlockSize, LOOP_BUDGET};
use crate::error::{Error, Result};
use crate::model::Side;
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, Kernels, UNREACHABLE};
use crate::ops::lowering::{Coordinates, TILE_COLUMNS};
use crate::ops::{Entry, Sink};

/// The number of highest scores per row that the kernel `precise/best.wgsl` keeps, and so the largest `k`.
const MAX_PARTNERS: usize = 4;
/// The relative error of one operation in double-single arithmetic, where a number is a pair of f32s.
const SPLIT_ROUNDOFF: f64 = 1.0 / (1u64 << 44) as f64;
/// An upper bound on how many times slower a pair is in extended precision than in f32, for sizing
/// dispatches. Consumer GPUs reach it in f64.
const SLOWDOWN: usize = 64;
/// The bytes of one extended-precision number: an f64, or a pair of f32s.
const WIDE_BYTES: usize = 8;

/// A problem's points on a GPU in extended precision, with the passes that certificates need.
pub(crate) struct PreciseGpu {
    geometry: GpuGeometry,
    cost: PreciseCost,
}

impl PreciseGpu {
    /// A bound on the relative error of a row's sum of weights in the GPU's extended-precision softmin, apart
    /// from the error that comes from rounding its scores.
    pub const SUM_ERROR: f64 = 5e-8;

    /// Returns the relative error of one extended-precision operation on this device: in f64 if it has that,
    /// and otherwise in pairs of f32.
    pub fn roundoff(context: &Context) -> f64 {
        if context.tuning.has_f64 { f64::ROUNDOFF } else { SPLIT_ROUNDOFF }
    }

    /// Uploads the points of `source` in extended precision. Returns `None` for power, WFR and stored costs,
    /// which have no such kernel, and for a problem too large for one binding or one dispatch.
    pub fn new(context: &Arc<Context>, source: &impl Coordinates) -> Result<Option<Self>> {
        let (Some(cost), tuning) = (PreciseCost::new(source.form()), &context.tuning) else {
            return Ok(None);
        };
        let (dimension, lens) = (source.dimension(Side::A), Side::BOTH.map(|side| source.len(side)));
        let longest = lens[0].max(lens[1]).next_multiple_of(PANEL);
        let fits = WIDE_BYTES * longest * dimension.max(2 * MAX_PARTNERS) <= tuning.binding_bytes
            && longest <= (4 * WORKGROUP * tuning.workgroups).min(1 << f32::MANTISSA_DIGITS)
            && step_loops(dimension) <= LOOP_BUDGET;
        if !fits {
            return Ok(None);
        }
        let upload = |side: Side| {
            let padded = lens[side].next_multiple_of(PANEL);
            let coordinate =
                |at: usize| source.coordinate(side, (at % padded).min(lens[side] - 1), at / padded);
            upload_wide(context, padded * dimension, coordinate)
        };
        let points = context.capturing_errors(|| Side::try_both(upload))?;
        Ok(Some(Self { geometry: GpuGeometry::of_wide_points(context, source, points), cost }))
    }

    /// Runs the extended-precision kernel `kind`, which writes `width` numbers per row and split (one
    /// thread's share of the columns). Returns those numbers, indexed by split and then by row, and the
    /// padded number of rows.
    fn run(&self, pass: KernelPass, kind: PreciseKernel, width: usize) -> Result<(Vec<f64>, usize)> {
        let (geometry, context) = (&self.geometry, &self.geometry.context);
        let [rows, columns] = [pass.side, pass.side.other()].map(|side| 4 * vec4s(&(0..geometry.len(side))));
        let words = context.capturing_errors(|| {
            let lists = geometry.lists(pass)?;
            let columns_visited = VisitedColumns::of(lists.as_deref());
            let pairs = ChunkPair { side: pass.side, rows: 0, columns: 0, columns_visited, bias_offset: 0 };
            let (dense, split_bytes) = (geometry.block(pairs), WIDE_BYTES * width * rows);
            let density = pass.pattern.map_or(1.0, |pattern| pattern.density(pass.bias.len()));
            let splits = context.tuning.splits(rows / 4, (density * dense.column_tiles as f64) as usize);
            let block = BlockSize {
                splits: splits.min(context.tuning.binding_bytes / split_bytes),
                pair_work: SLOWDOWN * dense.pair_work,
                step_loops: step_loops(geometry.dimension()),
                ..dense
            };
            let bias = upload_wide(context, columns, |j| pass.bias.get(j).copied().unwrap_or(-FAR))?;
            let (results, [inverse_temperature_high, inverse_temperature_low]) = (
                context.storage(block.splits * split_bytes)?,
                split(pass.inverse_temperature.clamp(1e-20, 1e9)),
            );
            let params = |is_first: bool| PreciseParams {
                rows: rows as u32,
                columns: columns as u32,
                starts: is_first.into(),
                inverse_temperature_high,
                inverse_temperature_low,
            };
            let kernel = Shader::Precise {
                kind,
                cost: self.cost,
                walk: columns_visited.walk(),
                is_f64: context.tuning.has_f64,
            };
            let mut submitter = Submitter::new(context)?;
            // The work estimate assumes the worst `SLOWDOWN`, so timing these dispatches would overstate the
            // device's speed.
            submitter.measures_rate = false;
            submitter.run_once(&geometry.dispatches(pairs, &block, kernel, params, &results, &[&bias]))?;
            let what = if context.tuning.has_f64 {
                "pass in f64, for the certificate"
            } else {
                "pass in pairs of f32, for the certificate"
            };
            geometry.record(what, geometry.pairs_in(lists.as_deref()));
            submitter.read::<[u32; 2]>(&results, results.size() as usize / WIDE_BYTES)
        })?;
        let number = |words: [u32; 2]| match context.tuning.has_f64 {
            true => bytemuck::cast(words),
            false => words.map(|word| f64::from(f32::from_bits(word))).iter().sum(),
        };
        let numbers: Vec<f64> = words.into_iter().map(number).collect();
        match numbers.iter().find(|number| !number.is_finite()) {
            Some(number) => Err(Error::Gpu(format!("a kernel returned {number}"))),
            None => Ok((numbers, rows)),
        }
    }
}

/// Returns an upper bound on the loop iterations that a thread of an extended-precision pass spends on one
/// column tile.
fn step_loops(dimension: usize) -> usize {
    4 * (dimension + TILE_COLUMNS + 4)
}

/// Returns `[high, low]`: the f32 nearest to `number`, and the remainder rounded to f32.
fn split(number: f64) -> [f32; 2] {
    [number as f32, (number - f64::from(number as f32)) as f32]
}

/// Uploads `number(i)` for `i < len`, as f64 if the device has it, and otherwise as pairs of f32.
fn upload_wide(context: &Context, len: usize, number: impl Fn(usize) -> f64 + Sync) -> Result<Buffer> {
    let has_f64 = context.tuning.has_f64;
    let wide = |at| if has_f64 { bytemuck::cast(number(at)) } else { split(number(at)) };
    context.upload(&(0..len).into_par_iter().with_min_len(1 << 14).map(wide).collect::<Vec<[f32; 2]>>())
}

fn unsupported() -> Error {
    Error::Gpu(format!(
        "the extended-precision kernels compute only a softmin or up to {MAX_PARTNERS} matches per point"
    ))
}

impl Kernels for PreciseGpu {
    type Float = f64;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        let Channels::None = channels else { return Err(unsupported()) };
        let (numbers, rows) = self.run(pass, PreciseKernel::Softmin, 2)?;
        let merged = |row: usize| {
            let splits = || numbers.as_chunks::<2>().0[row..].iter().step_by(rows);
            let top = splits().map(|split| split[0]).fold(f64::NEG_INFINITY, f64::max);
            [top, splits().map(|[own, sum]| sum * (pass.inverse_temperature * (own - top)).exp2()).sum()]
        };
        Ok((0..self.geometry.len(pass.side)).flat_map(merged).collect())
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        if k > MAX_PARTNERS {
            return Err(unsupported());
        }
        let (numbers, rows) = self.run(pass, PreciseKernel::Best, 2 * MAX_PARTNERS)?;
        (0..self.geometry.len(pass.side)).try_for_each(|row| {
            let splits = numbers.chunks_exact(2 * MAX_PARTNERS).skip(row).step_by(rows);
            let found = splits
                .flat_map(|split| &split.as_chunks::<2>().0[..k])
                .filter(|found| found[0] > UNREACHABLE);
            found.map(|&[score, column]| Entry { row, column: column as usize, score }).try_for_each(
                |entry| {
                    // Validate the column index from the GPU, because the host addresses its arrays with it.
                    if entry.column < pass.bias.len() {
                        sink(entry)
                    } else {
                        Err(Error::Gpu(format!("a kernel returned {entry:?}")))
                    }
                },
            )
        })
    }

    fn entries(&self, _: KernelPass, _: &[f64], _: Sink) -> Result<()> {
        Err(unsupported())
    }

    fn release(&self) {}
}

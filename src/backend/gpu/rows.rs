//! Writes results into an application's buffer by a kernel, so that a pass's means need not cross to the host.

use std::ops::Range;
use std::sync::Arc;

use super::context::Context;
use super::params::{RowsParams, Uniform, WrittenRow};
use super::pool::Buffer;
use super::shader::{Shader, WORKGROUP};
use super::submission::{Dispatch, Submitter};
use super::tuning::{LOOP_BUDGET, ranges};
use crate::error::Result;
use crate::numeric::Matrix;
use crate::ops::RowsOfMeans;

/// A number that is loaded, scaled and stored takes about as long as this many multiply-adds.
const NUMBER_WORK: usize = 64;

/// An application's buffer, in which rows start `stride` numbers apart.
#[derive(Clone)]
pub(crate) struct GpuRows {
    pub context: Arc<Context>,
    pub buffer: wgpu::Buffer,
    pub stride: usize,
}

/// A reduction's result for one chunk of rows, on the device.
pub(super) struct Means<'a> {
    pub sums: &'a Buffer,
    /// The numbers of each row in it.
    pub width: usize,
    /// What each of its features was divided by.
    pub scales: &'a [f64],
}

fn saturated(number: f64) -> f32 {
    number.clamp(f32::MIN.into(), f32::MAX.into()) as f32
}

impl GpuRows {
    /// Writes numbers that the host has.
    pub fn write(&self, matrix: &Matrix) -> Result<()> {
        let rule = RowsOfMeans {
            target: self,
            destination: &|i| i,
            factor: &|_| 0.0,
            offset: &|i, k| matrix[(i, k)],
        };
        let piece = self.context.tuning.binding_bytes / size_of::<WrittenRow>();
        self.context.capturing_errors(|| {
            ranges(0..matrix.ncols(), LOOP_BUDGET.min(piece)).try_for_each(|numbers| {
                ranges(0..matrix.nrows(), piece / numbers.len())
                    .try_for_each(|rows| self.write_part(rule, rows, numbers.clone(), None))
            })
        })
    }

    /// Submits the kernel that writes some `numbers` of some `rows`, which fit a binding. It does not wait for it.
    pub(super) fn write_part(
        &self,
        rule: RowsOfMeans,
        rows: Range<usize>,
        numbers: Range<usize>,
        means: Option<Means>,
    ) -> Result<()> {
        let (context, count) = (&self.context, numbers.len());
        let row = |i: usize| WrittenRow {
            destination: (rule.destination)(i) as u32,
            factor: saturated((rule.factor)(i)),
        };
        let offsets = rows.clone().flat_map(|i| numbers.clone().map(move |k| saturated((rule.offset)(i, k))));
        let (offsets, written) = (
            context.upload(&offsets.collect::<Vec<_>>())?,
            context.upload(&rows.clone().map(row).collect::<Vec<_>>())?,
        );
        let (scales, sums, width) = match means {
            Some(Means { sums, width, scales }) => (
                context.upload(&scales.iter().copied().map(saturated).collect::<Vec<_>>())?,
                sums.clone(),
                width,
            ),
            // They are not read, so any buffer holds their place.
            None => (offsets.clone(), offsets.clone(), 0),
        };
        let buffers = vec![Buffer::borrowed(&self.buffer), written, offsets, scales, sums];
        let dispatches = ranges(0..rows.len(), WORKGROUP * context.tuning.workgroups).map(|own| {
            let [first_row, end_row, count_u32, first_number, stride, width] =
                [own.start, own.end, count, numbers.start, self.stride, width].map(|n| n as u32);
            Dispatch {
                kernel: Shader::WriteRows,
                params: Uniform::new(RowsParams {
                    first_row,
                    end_row,
                    count: count_u32,
                    first_number,
                    stride,
                    width,
                }),
                buffers: buffers.clone(),
                state: None,
                groups: [own.len().div_ceil(WORKGROUP), 1],
                work: own.len() * count * NUMBER_WORK,
            }
        });
        let mut submitter = Submitter::new(context)?;
        submitter.run_once(&dispatches.collect::<Vec<_>>())?;
        submitter.submit(&[])
    }
}

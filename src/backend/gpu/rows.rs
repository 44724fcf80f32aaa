//! Writes rows of results, such as a barycentric map or a gradient, into an application's GPU buffer. A
//! kernel does the writing, so the output of a pass need not be read back to the host.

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

/// The time to load, scale and write one number of a result into an application's GPU buffer, in
/// multiply-adds.
const NUMBER_WORK: usize = 64;

/// An application's GPU buffer, viewed as a matrix of f32 whose rows start `stride` numbers apart.
#[derive(Clone)]
pub(crate) struct GpuRows {
    pub context: Arc<Context>,
    pub buffer: wgpu::Buffer,
    pub stride: usize,
}

/// The weighted sums of features that a reduction left on the GPU, for one chunk of rows.
pub(super) struct GpuFeatureSums<'a> {
    pub sums: &'a Buffer,
    /// How many numbers the reduction left for each row: the maximum score, the sum of weights, and the
    /// features' sums.
    pub width: usize,
    /// The factor by which each feature was divided before the reduction, and by which its mean is multiplied
    /// back.
    pub scales: &'a [f64],
}

/// Rounds `number` to f32, clamping it to the finite range instead of overflowing.
fn saturated(number: f64) -> f32 {
    number.clamp(f32::MIN.into(), f32::MAX.into()) as f32
}

impl GpuRows {
    /// Uploads `matrix`, and writes its row `i` into row `i` of the application's buffer.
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

    /// Submits, without waiting, the kernel that writes `offset + factor · mean` into the columns `numbers`
    /// of `rows` in the application's buffer. `rule` gives the offsets and factors, and `means` the
    /// plan-weighted sums of features. Without `means`, it writes only the offsets. `rows` by `numbers` must
    /// fit in one binding.
    pub(super) fn write_part(
        &self,
        rule: RowsOfMeans,
        rows: Range<usize>,
        numbers: Range<usize>,
        means: Option<GpuFeatureSums>,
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
            Some(GpuFeatureSums { sums, width, scales }) => (
                context.upload(&scales.iter().copied().map(saturated).collect::<Vec<_>>())?,
                sums.clone(),
                width,
            ),
            // The kernel reads neither the scales nor the sums when `width` is 0, so `offsets` is a
            // placeholder for both.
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

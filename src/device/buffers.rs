//! Measures and results in an application's own wgpu buffers.

use std::sync::Arc;

use wgpu::{Buffer, BufferUsages};

use super::Device;
use super::engine::Engine;
use super::task::Task;
use crate::backend::gpu::{BufferCopy, Context, GpuRows};
use crate::error::{Error, Result, invalid};
use crate::model::Measure;
use crate::numeric::Matrix;

/// A point cloud in an application's buffers of f32, for [`Device::read_measure`]. They need `COPY_SRC`.
#[derive(Clone, Debug)]
#[must_use]
pub struct BufferMeasure {
    points: Buffer,
    len: usize,
    dimension: usize,
    stride: usize,
    weights: Option<Buffer>,
}

impl BufferMeasure {
    /// The first `len` points of a buffer, each of `dimension` numbers, one after another. Each has the weight `1/len`.
    pub fn new(points: &Buffer, len: usize, dimension: usize) -> Self {
        Self { points: points.clone(), len, dimension, stride: dimension, weights: None }
    }

    /// Sets the numbers from one point's start to the next's: 4 for WGSL's `array<vec3f>`.
    pub fn stride(self, stride: usize) -> Self {
        Self { stride, ..self }
    }

    /// Takes the weights from a buffer that has one for each point.
    pub fn weights(self, weights: &Buffer) -> Self {
        Self { weights: Some(weights.clone()), ..self }
    }

    /// Each buffer, with the numbers of it that are read.
    fn regions(&self) -> Result<Vec<(&Buffer, usize)>> {
        let Self { len, dimension, stride, .. } = *self;
        if len == 0 || dimension == 0 {
            return Err(invalid("points", format!("is empty ({len} × {dimension})")));
        }
        check_stride(stride, dimension)?;
        let points = ("points", &self.points, (len - 1).saturating_mul(stride).saturating_add(dimension));
        let weights = self.weights.as_ref().map(|weights| ("weights", weights, len));
        let checked = |(argument, buffer, numbers): (_, &'_ Buffer, usize)| {
            if !buffer.usage().contains(BufferUsages::COPY_SRC) {
                Err(invalid(argument, "its buffer needs the usage COPY_SRC"))
            } else if buffer.size() / 4 < numbers as u64 {
                Err(invalid(
                    argument,
                    format!("its buffer has {} numbers, and {len} points take {numbers}", buffer.size() / 4),
                ))
            } else {
                Ok(())
            }
        };
        std::iter::once(points)
            .chain(weights)
            .map(|region| checked(region).map(|()| (region.1, region.2)))
            .collect()
    }
}

/// Rows of f32 in an application's own buffer, which results are written into. [`Device::rows_in`] makes one.
///
/// A write is submitted to the queue before it returns, so later work of the application's sees it. It changes nothing
/// between the rows or after them.
#[derive(Clone)]
pub struct BufferRows(pub(crate) GpuRows);

impl BufferRows {
    /// Writes numbers that the host has, such as a potential as a matrix of one column.
    pub fn write(&self, rows: &Matrix) -> Result<()> {
        rows.check_not_empty("values")?;
        self.check_room(rows.nrows(), rows.ncols())?;
        self.0.write(rows)
    }

    /// Checks that `len` rows of `dimension` numbers fit.
    pub(crate) fn check_room(&self, len: usize, dimension: usize) -> Result<()> {
        check_stride(self.0.stride, dimension)?;
        let (needed, numbers) =
            ((len - 1).saturating_mul(self.0.stride).saturating_add(dimension), self.0.buffer.size() / 4);
        if needed as u64 <= numbers {
            Ok(())
        } else {
            Err(invalid("buffer", format!("has {numbers} numbers, and {len} rows take {needed}")))
        }
    }
}

impl std::fmt::Debug for BufferRows {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("BufferRows").field("buffer", &self.0.buffer).field("stride", &self.0.stride).finish()
    }
}

fn check_stride(stride: usize, dimension: usize) -> Result<()> {
    if stride >= dimension {
        Ok(())
    } else {
        Err(invalid("stride", format!("is {stride}, but a row has {dimension} numbers")))
    }
}

impl Device {
    /// The measure that some buffers of this device hold after the work that has been submitted so far. It does not block,
    /// and the buffers may be written again at once.
    ///
    /// The numbers cross to the host, which sorts the points and certifies each solve in f64.
    pub fn read_measure(&self, buffers: &BufferMeasure) -> Task<Measure> {
        let copy = self.context().and_then(|context| BufferCopy::start(context, &buffers.regions()?));
        let BufferMeasure { len, dimension, stride, .. } = *buffers;
        self.spawn(move |_| {
            let numbers = copy?.wait()?;
            let points = Matrix::from_fn(len, dimension, |i, k| numbers[0][i * stride + k].into());
            numbers.get(1).map_or_else(|| Measure::uniform(&points), |weights| Measure::new(&points, weights))
        })
    }

    /// A new buffer on this device with `values` in f32: a potential, a marginal, or the gradient in the weights. It can be
    /// bound as storage or as vertices, and copied.
    pub fn vector_buffer(&self, values: &[f64]) -> Result<Buffer> {
        self.matrix_buffer(&Matrix::new(values.len(), 1, values.to_vec()), 1)
    }

    /// The same for a barycentric map or the gradient in the points, with `stride` numbers from one row's start to the
    /// next's. What lies between is 0.
    pub fn matrix_buffer(&self, rows: &Matrix, stride: usize) -> Result<Buffer> {
        let context = self.context()?;
        rows.check_not_empty("values")?;
        check_stride(stride, rows.ncols())?;
        let (bytes, most) =
            (rows.nrows().saturating_mul(stride).saturating_mul(4), context.device.limits().max_buffer_size);
        if bytes as u64 > most {
            return Err(Error::TooLarge(format!(
                "the buffer would take {bytes} bytes, and this device's max_buffer_size is {most}"
            )));
        }
        let mut numbers = vec![0.0; bytes / 4];
        for (i, row) in numbers.chunks_exact_mut(stride).enumerate() {
            row.iter_mut()
                .zip(rows.row(i))
                .for_each(|(number, &value)| *number = value.clamp(f32::MIN.into(), f32::MAX.into()) as f32);
        }
        context.application_buffer(&numbers)
    }

    /// A buffer of this device as a place for results, with `stride` numbers from one row's start to the next's. The buffer
    /// needs the usage `STORAGE`, and must fit one binding.
    ///
    /// [`Solution::write_barycentric_map`](crate::Solution::write_barycentric_map) and
    /// [`Solution::write_gradient_a`](crate::Solution::write_gradient_a) fill it from the GPU.
    pub fn rows_in(&self, buffer: &Buffer, stride: usize) -> Result<BufferRows> {
        let context = self.context()?;
        if !buffer.usage().contains(BufferUsages::STORAGE) || !buffer.size().is_multiple_of(4) {
            return Err(invalid("buffer", "needs the usage STORAGE, and a whole number of f32s"));
        }
        if buffer.size() > context.tuning.binding_bytes as u64 {
            return Err(Error::TooLarge(format!(
                "the buffer has {} bytes, and this device binds at most {}",
                buffer.size(),
                context.tuning.binding_bytes
            )));
        }
        Ok(BufferRows(GpuRows { context: context.clone(), buffer: buffer.clone(), stride }))
    }

    /// The GPU that the application gave.
    fn context(&self) -> Result<&Arc<Context>> {
        match (self.fallback.as_ref().and_then(|fallback| fallback.given()), &self.engine) {
            (Some(context), _) | (_, Engine::Gpu(context)) => Ok(context),
            _ => {
                Err(invalid("device", "only one from `Device::from_wgpu` shares buffers with an application"))
            }
        }
    }
}

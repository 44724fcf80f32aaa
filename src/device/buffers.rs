//! Exchanges data with an application through wgpu buffers: reads measures from them, and writes results into
//! them.

use std::sync::Arc;

use wgpu::{Buffer, BufferUsages};

use super::Device;
use super::engine::Engine;
use super::task::Task;
use crate::backend::gpu::{BufferCopy, Context, GpuRows};
use crate::error::{Error, Result, invalid};
use crate::model::Measure;
use crate::numeric::Matrix;

/// The location and layout of a point cloud in an application's GPU buffers, for [`Device::read_measure`].
///
/// The buffers hold f32 values, and need the usage `COPY_SRC`.
///
/// ```
/// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
/// use ferrot::{BufferMeasure, Device, Matrix};
///
/// let device = Device::gpu()?;
/// // Two points in 3-D, each padded to four values as in WGSL's `array<vec3f>`.
/// let points = device.matrix_buffer(&Matrix::from([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]), 4)?;
/// let weights = device.vector_buffer(&[0.25, 0.75])?;
///
/// let measure = device.read_measure(&BufferMeasure::new(&points, 2, 3).stride(4).weights(&weights)).wait()?;
/// assert_eq!((measure.points()[(1, 0)], measure.weights()[1]), (4.0, 0.75));
/// # Ok::<(), ferrot::Error>(())
/// ```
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
    /// Describes `len` points of `dimension` f32 coordinates each, stored point after point from the start of
    /// the buffer. By default they are tightly packed, and each has the weight `1/len`.
    pub fn new(points: &Buffer, len: usize, dimension: usize) -> Self {
        Self { points: points.clone(), len, dimension, stride: dimension, weights: None }
    }

    /// Sets the distance from the start of one point to the start of the next, in f32 values and not in
    /// bytes. It is 4 for WGSL's `array<vec3f>`.
    pub fn stride(self, stride: usize) -> Self {
        Self { stride, ..self }
    }

    /// Sets the buffer to read the measure's weights from, which holds one f32 for each point. Without it,
    /// the weights are uniform.
    pub fn weights(self, weights: &Buffer) -> Self {
        Self { weights: Some(weights.clone()), ..self }
    }

    /// Returns the buffer of points and then that of weights, if any, each with the number of f32 values to
    /// read from it. Fails if the layout is invalid, or a buffer is too small or lacks `COPY_SRC`.
    fn regions(&self) -> Result<Vec<(&Buffer, usize)>> {
        let Self { len, dimension, stride, .. } = *self;
        if len == 0 || dimension == 0 {
            return Err(invalid(
                "points",
                format!("is empty ({len} × {dimension}); the length and the dimension must be at least 1"),
            ));
        }
        check_stride(stride, dimension)?;
        let points = ("points", &self.points, (len - 1).saturating_mul(stride).saturating_add(dimension));
        let weights = self.weights.as_ref().map(|weights| ("weights", weights, len));
        let checked = |(argument, buffer, numbers): (_, &'_ Buffer, usize)| {
            if !buffer.usage().contains(BufferUsages::COPY_SRC) {
                Err(invalid(argument, "its buffer cannot be read; create it with the usage COPY_SRC"))
            } else if buffer.size() / 4 < numbers as u64 {
                Err(invalid(
                    argument,
                    format!(
                        "its buffer has {} numbers, but {len} points need {numbers}; \
                         pass a larger buffer or fewer points",
                        buffer.size() / 4
                    ),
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

/// A destination for results: rows of f32 in an application's own GPU buffer. [`Device::rows_in`] makes one.
///
/// A write is submitted to the queue before it returns, so the application's later GPU work sees it. It
/// leaves the padding between rows, and everything after the last row, unchanged.
///
/// ```
/// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
/// use ferrot::{BufferMeasure, Device, Measure, Problem, Sinkhorn};
///
/// let device = Device::gpu()?;
/// let buffer = device.vector_buffer(&[0.0; 2])?;
/// let rows = device.rows_in(&buffer, 2)?;
///
/// // The gradient of |x − y|² in x is 2(x − y).
/// let (a, b) = (Measure::uniform([[3.0, 4.0]])?, Measure::uniform([[0.0, 0.0]])?);
/// Sinkhorn::default().solve(&device, &Problem::new(&a, &b))?.write_gradient_a(&rows)?;
/// let gradient = device.read_measure(&BufferMeasure::new(&buffer, 1, 2)).wait()?;
/// assert!((gradient.points()[(0, 1)] - 8.0).abs() < 0.01);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone)]
pub struct BufferRows(pub(crate) GpuRows);

impl BufferRows {
    /// Uploads a matrix into the buffer as f32, row by row. Write a potential as a matrix of one column.
    ///
    /// Fails if the matrix is empty, is wider than the stride or does not fit the buffer, or if the GPU
    /// fails.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{BufferMeasure, Device, Matrix};
    ///
    /// let device = Device::gpu()?;
    /// let buffer = device.vector_buffer(&[9.0; 4])?;
    /// device.rows_in(&buffer, 2)?.write(&Matrix::from([[1.0], [2.0]]))?;
    ///
    /// let contents = device.read_measure(&BufferMeasure::new(&buffer, 4, 1)).wait()?;
    /// assert_eq!(contents.points().as_slice(), [1.0, 9.0, 2.0, 9.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn write(&self, rows: &Matrix) -> Result<()> {
        rows.check_not_empty("values")?;
        self.check_capacity(rows.nrows(), rows.ncols())?;
        self.0.write(rows)
    }

    /// Returns an error unless `len` rows of `dimension` f32 values fit in the buffer at its stride.
    pub(crate) fn check_capacity(&self, len: usize, dimension: usize) -> Result<()> {
        check_stride(self.0.stride, dimension)?;
        let (needed, numbers) =
            ((len - 1).saturating_mul(self.0.stride).saturating_add(dimension), self.0.buffer.size() / 4);
        if needed as u64 <= numbers {
            Ok(())
        } else {
            Err(invalid(
                "buffer",
                format!("has {numbers} numbers, but {len} rows need {needed}; use a larger buffer"),
            ))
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
        Err(invalid("stride", format!("is {stride}, but must be at least the {dimension} numbers of a row")))
    }
}

impl Device {
    /// Starts reading a measure from GPU buffers, and returns without blocking.
    ///
    /// The measure is what the buffers hold after all the work submitted so far, and the application may
    /// overwrite them as soon as this returns. The values are copied to the CPU, because it sorts the points
    /// and certifies each solve in f64. [`BufferMeasure`] has an example.
    ///
    /// The task gives an error if this device was not opened on a GPU, if the layout is empty or its stride
    /// is below its dimension, if a buffer is too small or lacks the usage `COPY_SRC`, if the values are not
    /// a valid [`Measure`], or if the GPU fails.
    pub fn read_measure(&self, buffers: &BufferMeasure) -> Task<Measure> {
        let copy = self.fixed_gpu().and_then(|context| BufferCopy::start(context, &buffers.regions()?));
        let BufferMeasure { len, dimension, stride, .. } = *buffers;
        self.spawn(move |_| {
            let numbers = copy?.wait()?;
            let points = Matrix::from_fn(len, dimension, |i, k| numbers[0][i * stride + k].into());
            numbers.get(1).map_or_else(|| Measure::uniform(&points), |weights| Measure::new(&points, weights))
        })
    }

    /// Uploads `values`, such as a potential, a marginal or a gradient in the weights, to a new GPU buffer of
    /// f32. The buffer can be bound as storage or as vertices, and copied.
    ///
    /// Fails if this device was not opened on a GPU, or if `values` is empty or too large for one buffer.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// let buffer = ferrot::Device::gpu()?.vector_buffer(&[0.25, 0.75])?;
    /// assert_eq!(buffer.size(), 2 * 4);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn vector_buffer(&self, values: &[f64]) -> Result<Buffer> {
        self.matrix_buffer(&Matrix::new(values.len(), 1, values.to_vec()), 1)
    }

    /// Uploads a matrix, such as a barycentric map or a gradient in the points, to a new GPU buffer of f32.
    /// Rows start `stride` values apart, and the padding is 0. The buffer can be bound as storage or as
    /// vertices, and copied.
    ///
    /// Fails if this device was not opened on a GPU, or if the matrix is empty, wider than `stride` or too
    /// large for one buffer.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Device, Matrix};
    ///
    /// // Two rows of WGSL's `array<vec3f>`, at 16 bytes each.
    /// let buffer = Device::gpu()?.matrix_buffer(&Matrix::from([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]), 4)?;
    /// assert_eq!(buffer.size(), 2 * 16);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn matrix_buffer(&self, rows: &Matrix, stride: usize) -> Result<Buffer> {
        let context = self.fixed_gpu()?;
        rows.check_not_empty("values")?;
        check_stride(stride, rows.ncols())?;
        let (bytes, most) =
            (rows.nrows().saturating_mul(stride).saturating_mul(4), context.device.limits().max_buffer_size);
        if bytes as u64 > most {
            return Err(Error::TooLarge(format!(
                "the buffer would take {bytes} bytes, and this device's max_buffer_size is {most}; \
                 raise that limit, or upload fewer rows"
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

    /// Wraps a buffer on this device as a destination for results, whose rows start `stride` f32 values
    /// apart.
    ///
    /// [`Solution::write_barycentric_map`](crate::Solution::write_barycentric_map) and
    /// [`Solution::write_gradient_a`](crate::Solution::write_gradient_a) fill it, directly on the GPU where
    /// they can.
    ///
    /// Fails if this device was not opened on a GPU, or if the buffer lacks the usage `STORAGE`, has a size
    /// that is not a multiple of 4 bytes, or is larger than one storage binding.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{BufferMeasure, Device, Measure, Problem, Sinkhorn};
    ///
    /// let device = Device::gpu()?;
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[3.0]])?);
    /// let solution = Sinkhorn::default().solve(&device, &Problem::new(&a, &b))?;
    /// let buffer = device.vector_buffer(&[0.0; 2])?;
    /// solution.write_barycentric_map(&device.rows_in(&buffer, 1)?)?;
    ///
    /// // Both points of a go to the one point of b.
    /// let map = device.read_measure(&BufferMeasure::new(&buffer, 2, 1)).wait()?;
    /// assert_eq!(map.points().as_slice(), [3.0, 3.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn rows_in(&self, buffer: &Buffer, stride: usize) -> Result<BufferRows> {
        let context = self.fixed_gpu()?;
        if !buffer.usage().contains(BufferUsages::STORAGE) || !buffer.size().is_multiple_of(4) {
            return Err(invalid(
                "buffer",
                "needs the usage STORAGE, and a size that is a multiple of 4 bytes",
            ));
        }
        if buffer.size() > context.tuning.binding_bytes as u64 {
            return Err(Error::TooLarge(format!(
                "the buffer has {} bytes, and this device binds at most {}; \
                 use a smaller buffer, or raise max_storage_buffer_binding_size",
                buffer.size(),
                context.tuning.binding_bytes
            )));
        }
        Ok(BufferRows(GpuRows { context: context.clone(), buffer: buffer.clone(), stride }))
    }

    /// Returns the GPU that this device was opened on, with or without a CPU fallback. Fails for a CPU device
    /// and for `Device::auto`, which has no fixed GPU to share buffers with.
    fn fixed_gpu(&self) -> Result<&Arc<Context>> {
        match (self.fallback.as_ref().and_then(|fallback| fallback.given_gpu()), &self.engine) {
            (Some(context), _) | (_, Engine::Gpu(context)) => Ok(context),
            _ => Err(invalid(
                "device",
                "has no fixed GPU to share buffers with; create it with `Device::from_wgpu`",
            )),
        }
    }
}

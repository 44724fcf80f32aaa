//! Copies data between the host and GPU buffers that belong to the application.

use std::sync::Arc;

use wgpu::{Buffer, BufferUsages};

use super::context::Context;
use super::pool;
use super::submission::Submitter;
use crate::error::Result;

/// An asynchronous readback of f32 values from an application's GPU buffers.
pub(crate) struct BufferCopy {
    context: Arc<Context>,
    submitters: Vec<Submitter>,
}

impl BufferCopy {
    /// Submits a readback of the first `len` f32s of each `(buffer, len)`, without waiting. It sees the
    /// effects of all work submitted so far.
    pub fn start(context: &Arc<Context>, buffers: &[(&Buffer, usize)]) -> Result<Self> {
        let start = |&(buffer, len): &(&Buffer, usize)| {
            let mut submitter = Submitter::new(context)?;
            submitter.submit(&[(&pool::Buffer::borrowed(buffer), 0..4 * len)]).map(|()| submitter)
        };
        let submitters = context.capturing_errors(|| buffers.iter().map(start).collect())?;
        Ok(Self { context: context.clone(), submitters })
    }

    /// Blocks until the readback has finished, and returns the values of each buffer.
    pub fn wait(mut self) -> Result<Vec<Vec<f32>>> {
        let receive = |submitter: &mut Submitter| Ok(bytemuck::cast_vec(submitter.wait_for_oldest(1)?.words));
        self.context.capturing_errors(|| self.submitters.iter_mut().map(receive).collect())
    }
}

impl Context {
    /// Creates a buffer holding `values`, which the application can bind as storage or as vertices, or copy
    /// from.
    pub fn application_buffer(&self, values: &[f32]) -> Result<Buffer> {
        let usage =
            BufferUsages::STORAGE | BufferUsages::VERTEX | BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
        self.capturing_errors(|| {
            let size = size_of_val(values) as u64;
            let buffer = self.device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            });
            self.queue.raw.write_buffer(&buffer, 0, bytemuck::cast_slice(values));
            self.submit(None).map(|_| buffer)
        })
    }
}

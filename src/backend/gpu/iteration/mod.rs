//! Whole iterations on the device, many to a submission.
//!
//! An iteration is a fixed list of steps. What varies from one to the next is in device memory, and once a problem has
//! stopped its kernels return at once. So the host can queue a burst before it has read the last.

mod account;
mod barycenter;
mod bursts;
mod problems;
mod sinkhorn;
mod spread;

use std::any::Any;
use std::sync::Arc;

use self::barycenter::BarycenterLoopOnGpu;
use self::sinkhorn::SinkhornLoopOnGpu;
use super::context::Context;
use super::params::PassState;
use super::pool::Buffer;
use super::submission::Dispatch;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::iteration::{
    BarycenterLoop, DevicePasses, KernelLoop, LoweredBarycenter, LoweredProblem,
};

/// Where an iteration's pass reads its bias and leaves its softmin.
#[derive(Clone, Copy)]
pub(super) struct PassVectors<'a> {
    pub state: &'a Buffer,
    pub vectors: &'a Buffer,
    /// In vec4s.
    pub bias: usize,
    pub softmin: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PassKind {
    Plain,
    /// A true pass that also draws a sample of each row.
    Drawing,
    /// A pass over the sample that the last true one drew.
    Inexact,
}

/// The passes of an iteration.
pub(super) trait SoftminSource: Send + Sync {
    /// The points of a side, over all the problems.
    fn len(&self, side: Side) -> usize;

    /// Whether passes search for tiles, and so leave some pairs out.
    fn truncates(&self) -> bool {
        false
    }

    /// The pairs that a pass over the rows of `side` visits in a problem of so many points, if it does not truncate.
    fn dense_pass_pairs(&self, _side: Side, [rows, columns]: [usize; 2]) -> usize {
        rows * columns
    }

    /// Whether passes are screened. Their dispatches are sized as if they were dense, so their time gives no rate.
    fn is_screened(&self) -> bool {
        false
    }

    /// Whether it has passes of any other kind than [`PassKind::Plain`].
    fn can_use_inexact(&self) -> bool {
        false
    }

    /// The pairs of one inexact step over each side, once their dispatches have been made.
    fn inexact_pairs(&self) -> usize {
        0
    }

    fn dispatches(&mut self, side: Side, kind: PassKind, vectors: PassVectors) -> Result<Vec<Dispatch>>;

    /// Learns how the last burst ended, and says whether the dispatches must be made again.
    fn is_outdated(&mut self, _state: &PassState) -> bool {
        false
    }
}

pub(super) struct GpuPasses {
    pub context: Arc<Context>,
    pub source: Box<dyn SoftminSource>,
}

impl DevicePasses for GpuPasses {
    fn start(self: Box<Self>, problems: &[LoweredProblem]) -> Result<Option<Box<dyn KernelLoop>>> {
        let started = self.context.clone().capturing_errors(|| SinkhornLoopOnGpu::start(*self, problems))?;
        Ok(started.map(|started| Box::new(started) as _))
    }

    fn start_barycenter(
        self: Box<Self>,
        others: Vec<Box<dyn DevicePasses>>,
        barycenter: &LoweredBarycenter,
    ) -> Result<Option<Box<dyn BarycenterLoop>>> {
        let context = self.context.clone();
        let on_this_gpu = |passes: Box<dyn DevicePasses>| {
            let passes = (passes as Box<dyn Any>).downcast::<Self>().ok()?;
            Arc::ptr_eq(&passes.context.queue, &context.queue).then_some(*passes)
        };
        let passes = std::iter::once(Some(*self)).chain(others.into_iter().map(on_this_gpu));
        let Some(passes) = passes.collect() else { return Ok(None) };
        let started =
            context.capturing_errors(|| BarycenterLoopOnGpu::start(&context, passes, barycenter))?;
        Ok(started.map(|started| Box::new(started) as _))
    }
}

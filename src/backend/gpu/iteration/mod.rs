//! Runs whole Sinkhorn or barycenter iterations on the GPU, several in each submission, so that the host does
//! not wait for every pass.
//!
//! An iteration is a fixed list of dispatches. Everything that varies between iterations is in GPU memory,
//! and the kernels of a problem that has stopped return immediately. So the host can queue the next burst of
//! iterations before it has read back the previous one.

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

/// The GPU buffers and offsets at which a pass inside an iteration reads its bias and writes its softmin.
#[derive(Clone, Copy)]
pub(super) struct PassVectors<'a> {
    /// The `PassState` of each problem, which says which pass runs next and at what inverse temperature.
    pub state: &'a Buffer,
    /// The buffer that holds both the bias and the softmin.
    pub vectors: &'a Buffer,
    /// The offset in `vectors` of the columns' bias, in vec4s.
    pub bias: usize,
    /// The offset in `vectors` of the rows' softmin, in vec4s.
    pub softmin: usize,
}

/// How a softmin pass inside a GPU iteration uses the sampled kernel: a few randomly drawn columns per row,
/// which give cheap estimates of the softmin.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PassKind {
    /// An ordinary softmin pass, which neither draws nor uses a random sample of the columns.
    Plain,
    /// An ordinary softmin pass that also draws random columns for each row, from which later passes cheaply
    /// estimate the softmin.
    Sampling,
    /// A pass that estimates the softmin from only the columns that the last `Sampling` pass drew.
    Inexact,
}

/// A geometry on the GPU, such as point clouds or a grid, that supplies the dispatches of the softmin passes
/// for the iteration loops.
pub(super) trait SoftminSource: Send + Sync {
    /// Returns the number of points on `side`, summed over all the problems of a batch.
    fn len(&self, side: Side) -> usize;

    /// Returns whether the passes skip tiles of negligible mass, which a tile search or a screening pass
    /// identifies.
    fn truncates(&self) -> bool {
        false
    }

    /// Returns the number of pairs that an untruncated pass over `side` visits, in a problem of `rows` ×
    /// `columns` points.
    fn dense_pass_pairs(&self, _side: Side, [rows, columns]: [usize; 2]) -> usize {
        rows * columns
    }

    /// Returns whether the passes skip the blocks that an earlier dense pass found negligible (screening).
    /// Such dispatches are counted as dense work although they skip tiles, so their duration must not be used
    /// to estimate the GPU's throughput.
    fn is_screened(&self) -> bool {
        false
    }

    /// Returns whether this geometry can draw a sample of each row's columns ([`PassKind::Sampling`]) and
    /// estimate softmins from it ([`PassKind::Inexact`]).
    fn can_use_inexact(&self) -> bool {
        false
    }

    /// Returns the number of sampled pairs that one inexact Sinkhorn step visits, summed over both sides. It
    /// is valid once [`dispatches`](Self::dispatches) has been called for both.
    fn inexact_pairs(&self) -> usize {
        0
    }

    /// Returns the dispatches of one softmin pass whose rows are the points of `side`.
    fn dispatches(&mut self, side: Side, kind: PassKind, vectors: PassVectors) -> Result<Vec<Dispatch>>;

    /// Records the sizes of the sparse passes' tile lists, from the `PassState` last read back from the GPU.
    /// Returns `true` if they have changed so much that the dispatches must be rebuilt.
    fn is_outdated(&mut self, _state: &PassState) -> bool {
        false
    }
}

/// A geometry's softmin passes together with the GPU that they run on, from which an iteration loop is
/// started.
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

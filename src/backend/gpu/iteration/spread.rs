//! Splits the O(N) update kernels of an iteration among workgroups. `shaders/iteration/spread.wgsl` has the
//! method.
//!
//! Such a kernel is a series of *walks*: loops over the points, each of which may end in reductions that the
//! next walk needs. A single workgroup runs them all in one dispatch. Several workgroups cannot synchronise
//! within a dispatch, so they need one dispatch for each walk, and a final one that stores the state.

use bytemuck::Pod;

use crate::backend::gpu::params::{SpreadParams, Uniform};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::Shader;
use crate::backend::gpu::submission::Dispatch;
use crate::backend::gpu::tuning::{LOOP_BUDGET, Tuning};

/// The sentinel value of `SpreadParams::walk` that marks an O(N) update kernel's final dispatch, which stores
/// the problem's scalar iteration state.
const LAST_DISPATCH: usize = 0xffff;
/// The nominal cost of an update kernel, in multiply-adds per point, for fitting it into a submission's time
/// budget.
const UPDATE_WORK: usize = 1_000;

/// The size and the number of the workgroups that run an O(N) update kernel.
#[derive(Clone, Copy)]
pub(super) struct WorkgroupSplit {
    /// The square root of the number of threads in a workgroup, and so the fan-in of each of the two levels
    /// of a workgroup reduction.
    pub fan: usize,
    /// The number of workgroups that share one problem.
    groups: usize,
    /// The number of problems: 1, or the size of the batch.
    problems: usize,
}

/// An O(N) kernel that runs between passes, with its arguments. [`WorkgroupSplit::dispatches`] turns it into
/// dispatches.
pub(super) struct UpdateKernel<P> {
    pub kernel: Shader,
    /// The kernel's own uniform parameters, which follow the [`SpreadParams`] header.
    pub params: P,
    pub buffers: Vec<Buffer>,
    /// The offset, in vec4s, of the scratch memory for partial reductions within the buffer that holds it.
    pub scratch: usize,
    /// The number of loops over the points that each need a dispatch of their own when several workgroups
    /// share the problem.
    pub walks: usize,
    /// The number of points from which the update kernel's running time is estimated, to size submissions.
    pub points: usize,
}

impl WorkgroupSplit {
    /// Returns the workgroups for a single problem whose O(N) update kernels loop over `vec4s` groups of four
    /// points.
    pub fn of(tuning: &Tuning, vec4s: usize) -> Self {
        let fan = tuning.update_fan;
        let groups = (vec4s / tuning.vec4s_per_workgroup).clamp(1, tuning.workgroups.min(fan * fan));
        Self { fan, groups, problems: 1 }
    }

    /// Returns the workgroups for the O(N) update kernels of a batch of `problems`, each of which gets one
    /// workgroup of 64 threads.
    pub fn of_batch(problems: usize) -> Self {
        Self { fan: 8, groups: 1, problems }
    }

    /// Returns how many loops over `vec4s` groups of four points a kernel can make before a thread exceeds
    /// [`LOOP_BUDGET`]. Each loop is also charged for two reductions, of two loops of about `fan` steps each.
    pub fn walks_within_budget(self, vec4s: usize) -> usize {
        LOOP_BUDGET / (vec4s.div_ceil(self.groups * self.fan * self.fan) + 4 * (self.fan + 2))
    }

    /// Returns the size, in vec4s, of the scratch memory in which the workgroups leave their partial results
    /// for an update kernel that makes `reductions` sums or maxima over the points. It is 0 with a single
    /// workgroup per problem.
    pub fn scratch_vec4s(self, reductions: usize) -> usize {
        if self.groups > 1 { reductions * self.groups } else { 0 }
    }

    /// Returns the dispatches that run the O(N) kernel `update`. All the work is attributed to the first,
    /// which keeps them in one submission, because the problem's state is inconsistent between them.
    pub fn dispatches<P: Pod>(self, update: UpdateKernel<P>) -> Vec<Dispatch> {
        let walks = if self.groups > 1 { update.walks } else { 0 };
        let dispatch = |(index, walk): (usize, usize)| {
            let header = SpreadParams {
                groups: self.groups as u32,
                walk: walk as u32,
                scratch: update.scratch as u32,
            };
            Dispatch {
                kernel: update.kernel,
                params: Uniform::with_header(header, update.params),
                buffers: update.buffers.clone(),
                state: None,
                groups: [self.problems, if walk == LAST_DISPATCH { 1 } else { self.groups }],
                work: if index == 0 { UPDATE_WORK * update.points } else { 0 },
            }
        };
        (0..walks).chain([LAST_DISPATCH]).enumerate().map(dispatch).collect()
    }
}

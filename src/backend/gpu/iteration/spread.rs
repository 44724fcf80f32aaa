//! How a problem's O(N) work is shared among workgroups. `shaders/iteration/spread.wgsl` has the method.

use bytemuck::Pod;

use crate::backend::gpu::params::{SpreadParams, Uniform};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::Shader;
use crate::backend::gpu::submission::Dispatch;
use crate::backend::gpu::tuning::{LOOP_BUDGET, Tuning};

/// The walk of the dispatch that stores the state.
const LAST_DISPATCH: usize = 0xffff;
/// The multiply-adds that an update is counted as, per point.
const UPDATE_WORK: usize = 1_000;

#[derive(Clone, Copy)]
pub(super) struct WorkgroupSplit {
    /// The square root of a workgroup's threads.
    pub fan: usize,
    /// The workgroups of each problem, and the problems.
    groups: usize,
    problems: usize,
}

/// One kernel of O(N) work.
pub(super) struct Update<P> {
    pub kernel: Shader,
    /// Those after the header.
    pub params: P,
    pub buffers: Vec<Buffer>,
    /// Where the scratch memory starts in its buffer, in vec4s.
    pub scratch: usize,
    /// Its walks over the points.
    pub walks: usize,
    pub points: usize,
}

impl WorkgroupSplit {
    /// For one problem whose walks take this many vec4s.
    pub fn of(tuning: &Tuning, vec4s: usize) -> Self {
        let fan = tuning.update_fan;
        let groups = (vec4s / tuning.vec4s_per_workgroup).clamp(1, tuning.workgroups.min(fan * fan));
        Self { fan, groups, problems: 1 }
    }

    /// Each member of a batch has one of the smallest workgroups.
    pub fn of_batch(problems: usize) -> Self {
        Self { fan: 8, groups: 1, problems }
    }

    /// How often a thread may walk over its share of this many vec4s. A walk ends in two reductions, each of two loops over
    /// a fan.
    pub fn walks_within_budget(self, vec4s: usize) -> usize {
        LOOP_BUDGET / (vec4s.div_ceil(self.groups * self.fan * self.fan) + 4 * (self.fan + 2))
    }

    /// The vec4s of scratch memory that a kernel with this many reductions needs.
    pub fn scratch_vec4s(self, reductions: usize) -> usize {
        if self.groups > 1 { reductions * self.groups } else { 0 }
    }

    /// The first has all the work, so that one submission has them all: between them the problem is in no sound state.
    pub fn dispatches<P: Pod>(self, update: Update<P>) -> Vec<Dispatch> {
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

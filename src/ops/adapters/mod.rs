//! Adapters: implementations of [`Operators`] that wrap other operators or a backend's kernels.
//! `device/upload.rs` stacks those that a problem needs.

mod batch;
mod deferred;
mod far_points;
mod gauss_layout;
mod gauss_transform;
mod grid;
mod lowered;
mod offset;
mod sorted;

pub(crate) use batch::{Batch, BatchMember};
pub(crate) use deferred::Deferred;
pub(crate) use far_points::FarPoints;
#[cfg(feature = "mpi")]
pub(crate) use far_points::merge_rows;
pub(crate) use gauss_layout::GaussLayout;
pub(crate) use gauss_transform::{GaussTransform, MIN_EXPANDED_TOLERANCE};
pub(crate) use grid::{AxisKernels, GridPasses, SeparableGrid, grid_pass_terms};
pub(crate) use lowered::Lowered;
pub(crate) use offset::Offset;
pub(crate) use sorted::Sorted;

use std::sync::Arc;

use super::Operators;
use crate::error::Result;

/// A function that uploads a geometry and returns its operators. It is called only if they turn out to be
/// needed.
pub(crate) type DeferredUpload = Box<dyn Fn() -> Result<Arc<dyn Operators>> + Send + Sync>;

//! Operators that are made from other operators, or from kernels. `device/upload.rs` stacks them.

mod batch;
mod deferred;
mod far_points;
mod grid;
mod lowered;
mod midpoint_layout;
mod midpoints;
mod offset;
mod sorted;

pub(crate) use batch::{Batch, BatchMember};
pub(crate) use deferred::Deferred;
pub(crate) use far_points::FarPoints;
#[cfg(feature = "mpi")]
pub(crate) use far_points::merge_rows;
pub(crate) use grid::{AxisKernels, GridPasses, SeparableGrid, grid_pass_terms};
pub(crate) use lowered::Lowered;
pub(crate) use midpoint_layout::Layout;
pub(crate) use midpoints::{MIN_EXPANDED_TOLERANCE, ThroughMidpoints};
pub(crate) use offset::Offset;
pub(crate) use sorted::Sorted;

use std::sync::Arc;

use super::Operators;
use crate::error::Result;

/// An upload that is made only if it turns out to be needed.
pub(crate) type DeferredUpload = Box<dyn Fn() -> Result<Arc<dyn Operators>> + Send + Sync>;

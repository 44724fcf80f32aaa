//! Operators that are made from other operators, or from kernels. `device/upload.rs` stacks them.

mod batch;
mod drafted;
mod far_points;
mod grid;
mod lowered;
mod offset;
mod sorted;

pub(crate) use batch::{Batch, BatchMember};
pub(crate) use drafted::Drafted;
pub(crate) use far_points::FarPoints;
#[cfg(feature = "mpi")]
pub(crate) use far_points::merge_rows;
pub(crate) use grid::{AxisKernels, GridPasses, SeparableGrid, grid_axes_fit, grid_pass_terms};
pub(crate) use lowered::Lowered;
pub(crate) use offset::Offset;
pub(crate) use sorted::Sorted;

use std::sync::Arc;

use super::{Accuracy, Operators};
use crate::error::Result;
use crate::model::Geometry;

/// Puts a geometry on a device. The weights tell which points the kernels' units should suit.
pub(crate) type Upload<'a> = &'a dyn Fn(&Geometry, [&[f64]; 2], Accuracy) -> Result<Arc<dyn Operators>>;

/// An upload that is made only if it turns out to be needed.
pub(crate) type DeferredUpload = Box<dyn Fn() -> Result<Arc<dyn Operators>> + Send + Sync>;

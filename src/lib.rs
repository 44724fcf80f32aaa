#![doc = include_str!("guide.md")]
// What only `internals` reaches is unused without it.
#![cfg_attr(not(feature = "internals"), allow(dead_code))]

mod backend;
mod barycenter;
mod certificate;
mod conic;
mod device;
mod error;
mod flow;
mod gromov;
mod losses;
mod model;
mod numeric;
mod ops;
mod plan;
mod solve;
mod strategy;

#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;

pub use barycenter::{Barycenter, BarycenterSolution};
pub use conic::{Cone, ConicPair, ConicPlan, Geodesic, Particles};
#[cfg(feature = "mpi")]
pub use device::mpi;
pub use device::{Backend, BufferMeasure, BufferRows, Device, Precision, Task};
pub use error::{Error, Result};
pub use flow::Flow;
pub use gromov::{
    Gromov, GromovDivergence, GromovLimit, GromovProblem, GromovSolution, LowerBound, Metric, Space, Start,
};
pub use losses::{Direction, Evaluation, Hessian, HessianProduct, Kernel, Loss, Objective};
pub use model::{Cost, CostScale, Grid, Measure, Penalty, Problem};
pub use numeric::{Matrix, Real};
pub use plan::{PhaseSeconds, Plan, PlanEntry, Progress, Status, Work};
pub use solve::{Gradient, Method, Sinkhorn, Solution, exact};
pub use {nalgebra, wgpu};

#[cfg(test)]
extern crate self as ferrot;
#[cfg(test)]
#[path = "../tests/all/support.rs"]
mod support;

/// The README's examples run as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

//! Unbalanced optimal transport on any GPU, or on SIMD CPUs.
//!
//! Describe two [`Measure`]s and a [`Problem`], solve it with [`Sinkhorn`] on a [`Device`], and read the
//! [`Solution`]. Its [`Plan`] is an operator, so point clouds take memory linear in their size.
//!
//! ```
//! use ferrot::{Device, Measure, Penalty, Problem, Sinkhorn, Status};
//!
//! let a = Measure::uniform([[0.0, 0.0], [1.0, 0.0]])?;
//! // The last point of b is an outlier.
//! let b = Measure::new([[0.0, 0.1], [1.0, 0.1], [9.0, 9.0]], [0.5, 0.5, 0.5])?;
//! let problem = Problem::new(&a, &b).epsilon(1e-3).penalty(Penalty::kl(0.1));
//! let solution = Sinkhorn::default().tolerance(1e-3).solve(&Device::auto(), &problem)?;
//!
//! assert_eq!(solution.status(), Status::Converged);
//! assert!(solution.marginal_b()[0] > 0.45 && solution.marginal_b()[2] < 1e-12);
//! # Ok::<(), ferrot::Error>(())
//! ```
//!
//! | for | start at |
//! |---|---|
//! | transport between points, images or with a cost matrix | [`Problem`], [`Sinkhorn`] |
//! | divergences, MMD, gradients and flows | [`Loss`], [`Flow`] |
//! | barycenters, cone distances and geodesics | [`Barycenter`], [`Cone`], [`Geodesic`] |
//! | matching spaces that share no distance | [`GromovProblem`], [`Gromov`] |
//! | what a call ran, and what it cost | [`Work`] |
//!
//! The method is that of Séjourné, Peyré and Vialard, *Unbalanced Optimal Transport, from Theory to
//! Numerics*.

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

//! Items that the command, the Python package and the benchmarks need beyond the public API: opening devices
//! by name, running single kernels, small exact solves, implicit derivatives, and abandoning a call.
//!
//! This module exists only with the feature `internals`, and may change in any release.

use crate::device::Device;
pub use crate::device::kernel_rates::{KernelRate, PairKernel, TimedGpu, best_adapter};
pub use crate::device::names::BackendName;
use crate::error::{Error, Result, check_len, check_positive};
use crate::losses::{Evaluation, Loss};
use crate::model::{Problem, Side};
use crate::numeric::Matrix;
pub use crate::numeric::abandon;
use crate::ops::{Accuracy, Pass, Prepared};
use crate::solve::Solution;
pub use crate::solve::exact::direct::solve_small;
pub use crate::solve::exact::vertex::Vertex;
pub use crate::solve::response::Response;
use crate::solve::response::{self, Linearised};

/// Uploads a problem, and returns a function that runs one dense softmin pass, for checks and benchmarks. The
/// function returns `−ε log Σ_j β_j exp(−C_ij / ε)` for each point `i` of a.
pub fn softmin(device: &Device, problem: &Problem) -> Result<impl Fn() -> Result<Vec<f64>> + use<>> {
    let epsilon = problem.checked_epsilon()?;
    check_positive("epsilon", epsilon)?;
    let operators =
        device.upload(&Prepared::of(problem), Accuracy { epsilon, tolerance: 1e-3, may_truncate: false })?;
    let bias: Vec<f64> = problem.weights[Side::B].iter().map(|weight| epsilon * weight.ln()).collect();
    Ok(move || operators.softmin(Pass::exact(Side::A, epsilon, &bias)))
}

/// Evaluates `loss` on each problem. `wanted` says, for the measures a and b, whether to compute the gradient
/// in that measure, because a training step seldom needs the gradient in its fixed data.
pub fn losses(
    loss: &Loss,
    device: &Device,
    problems: &[Problem],
    wanted: [bool; 2],
) -> Vec<Result<Evaluation>> {
    let wanted: Vec<Side> = Side::BOTH.into_iter().filter(|&side| wanted[side]).collect();
    match problems {
        [problem] => vec![loss.evaluate(device, problem, &wanted)],
        _ => loss.batch(device, problems, &wanted),
    }
}

/// Returns, for each point of a and of b, the derivative of its updated potential (the aprox) with respect to
/// its softmin. It is 0 where a kink of the penalty pins the potential, or the point has no partner. Fails
/// for a solution at ε = 0.
pub fn update_slopes(solution: &Solution) -> Result<[Vec<f64>; 2]> {
    solution.entropic().map(|(setup, iterate)| response::update_slopes(setup, iterate))
}

/// Returns whether `solution` must be solved again in f64 before implicit differentiation by [`respond`],
/// because its mean cost is too large relative to ε for f32. It is `false` if the solution is already in f64,
/// or its device is restricted to f32.
pub fn needs_f64_to_respond(solution: &Solution) -> bool {
    solution.needs_f64_to_respond()
}

/// Returns the first-order change of a solution's potentials, divided by ε, under a perturbation of its
/// problem, by implicit differentiation of Sinkhorn's fixed point. Fails for a solution at ε = 0.
///
/// `loads` has the change of each point's softmin at fixed potentials, divided by ε, for a and for b.
/// `mass_load` is the right-hand side of the linearised constraint on the plan's total mass, and is ignored
/// unless the problem prescribes that mass.
pub fn respond(solution: &Solution, loads: &[Vec<f64>; 2], mass_load: f64) -> Result<Response> {
    let (setup, iterate) = solution.entropic()?;
    Side::try_both(|side| check_len("loads", loads[side].len(), setup.sides[side].len()))?;
    Linearised::new(setup, iterate)?.respond(loads, mass_load)
}

/// Uploads two matrices, and returns a function that computes `left · rightᵀ` on the device, for checks and
/// benchmarks. Given `true`, the function returns the sum of the squares of the product's entries, as a
/// checksum. Given `false`, it skips that sum and returns 0.
pub fn product(
    device: &Device,
    left: &Matrix,
    right: &Matrix,
) -> Result<impl Fn(bool) -> Result<f64> + use<>> {
    let upload =
        |matrix: &Matrix| device.upload_array([matrix.nrows(), matrix.ncols()], &|i, j| matrix[(i, j)]);
    let (left, right) = (upload(left)?, upload(right)?);
    Ok(move |check| {
        let product = left.times_transpose(&*right, 1.0)?;
        Ok(if check { product.compare(&*product)?.dot } else { 0.0 })
    })
}

/// Opens and checks every GPU adapter. Returns each description from [`Device::adapters`], with the adapter's
/// error if it failed.
pub fn checked_adapters() -> Vec<(String, Option<Error>)> {
    Device::checked_adapters()
}

/// Returns an explanation and a cure for the user if this machine has an NVIDIA GPU that Vulkan cannot see,
/// and otherwise `None`.
pub fn missing_vulkan_driver() -> Option<&'static str> {
    crate::backend::gpu::missing_vulkan_driver()
}

/// Describes the GPU's driver and tuning parameters, for a bug report. Returns `None` if `device` is not
/// using a GPU.
pub fn details(device: &Device) -> Option<String> {
    device.details()
}

/// Returns a copy of a GPU device for each tiling (division of the pairs among threads) that tuning could
/// choose, with the tiling's name. The list is empty for any other device.
pub fn with_each_tiling(device: &Device) -> Vec<(String, Device)> {
    device.with_each_tiling()
}

/// Returns a copy of a GPU device that runs even small problems on the kernels meant for large ones, so that
/// those can be checked cheaply. In high dimension it stores the cost matrix if `stores`, and otherwise uses
/// screening passes, which find the tiles that hold mass so that later passes skip the rest.
pub fn as_if_large(device: &Device, stores: bool) -> Device {
    device.as_if_large(stores)
}

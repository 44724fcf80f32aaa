//! What the command, the Python package and the benchmarks need beyond the library's interface: devices by name, single
//! kernels, small exact solves, and abandoning a call. It exists only with the feature `internals`, and may change in any release.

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

/// Uploads a problem, and returns a function that takes the softmin at a's points of a zero potential.
pub fn softmin(device: &Device, problem: &Problem) -> Result<impl Fn() -> Result<Vec<f64>> + use<>> {
    let epsilon = problem.checked_epsilon()?;
    check_positive("epsilon", epsilon)?;
    let operators =
        device.upload(&Prepared::of(problem), Accuracy { epsilon, tolerance: 1e-3, may_truncate: false })?;
    let bias: Vec<f64> = problem.weights[Side::B].iter().map(|weight| epsilon * weight.ln()).collect();
    Ok(move || operators.softmin(Pass::exact(Side::A, epsilon, &bias)))
}

/// The loss of each problem, with the gradients in a and in b only where they are `wanted`. A training step seldom wants its target's.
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

/// For each point of an entropic solution, the derivative of its update in its softmin. It is 0 where a kink holds its potential.
pub fn update_slopes(solution: &Solution) -> Result<[Vec<f64>; 2]> {
    solution.entropic().map(|(setup, iterate)| response::update_slopes(setup, iterate))
}

/// Whether a solution must be found again in f64 before it is differentiated.
pub fn needs_f64_to_respond(solution: &Solution) -> bool {
    solution.needs_f64_to_respond()
}

/// Solves Sinkhorn's fixed point, linearised at an entropic solution, for these changes of the softmins over ε and of a given mass.
pub fn respond(solution: &Solution, loads: &[Vec<f64>; 2], mass_load: f64) -> Result<Response> {
    let (setup, iterate) = solution.entropic()?;
    Side::try_both(|side| check_len("loads", loads[side].len(), setup.sides[side].len()))?;
    Linearised::new(setup, iterate)?.respond(loads, mass_load)
}

/// Uploads two matrices, and returns a function that multiplies the first by the transpose of the second, and
/// gives the sum of the squares of the result if asked to.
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

/// Each of [`Device::adapters`], with the reason that it does not open or pass its check, if it does not.
pub fn checked_adapters() -> Vec<(String, Option<Error>)> {
    Device::checked_adapters()
}

/// The cause and the cure, if this machine has an NVIDIA GPU that Vulkan cannot see.
pub fn missing_vulkan_driver() -> Option<&'static str> {
    crate::backend::gpu::missing_vulkan_driver()
}

/// A GPU's driver and tuning.
pub fn details(device: &Device) -> Option<String> {
    device.details()
}

/// A GPU with each tile that tuning can give its kernels, and the tile's name.
pub fn with_each_tile(device: &Device) -> Vec<(String, Device)> {
    device.with_each_tile()
}

/// The device, on which a small problem takes the kernels of a large one. In high dimension it stores the costs if `stores`,
/// and else screens them.
pub fn as_if_large(device: &Device, stores: bool) -> Device {
    device.as_if_large(stores)
}

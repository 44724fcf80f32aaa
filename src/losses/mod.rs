//! Losses between measures, with their gradients: entropic transport, the Sinkhorn divergence and MMD.

mod batch;
mod cost_sums;
mod evaluation;
mod hessian;
mod mmd;
mod objective;
mod refinement;
mod term;

pub(crate) use cost_sums::CostSums;
pub use evaluation::Evaluation;
pub use hessian::{Direction, Hessian, HessianProduct};
pub use mmd::Kernel;
pub use objective::Objective;

use crate::device::Device;
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::solve::Sinkhorn;

/// A loss between the two measures of a [`Problem`].
///
/// ```
/// use ferrot::{Device, Loss, Measure, Problem, Sinkhorn};
///
/// let a = Measure::uniform([[0.0], [1.0]])?;
/// let b = Measure::uniform([[0.5], [1.5]])?;
/// let (loss, device) = (Loss::Divergence(Sinkhorn::default()), Device::auto());
///
/// assert_eq!(loss.value(&device, &Problem::new(&a, &a))?.value(), 0.0);
/// let shifted = loss.value_and_gradients(&device, &Problem::new(&a, &b))?;
/// assert!((shifted.value() - 0.25).abs() < 1e-3);
/// assert!(shifted.gradient_a().is_some_and(|gradient| gradient.points[(0, 0)] < 0.0));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Loss {
    /// The problem's own value, OT_ε(α, β). It is not 0 at α = β, and minimising it shrinks α.
    Transport(Sinkhorn),
    /// The Sinkhorn divergence, `OT_ε(α, β) − ½OT_ε(α, α) − ½OT_ε(β, β) + ½ε(m(α) − m(β))²`. Each self term
    /// has its own side's penalty twice. It needs points. The solver's tolerance holds for the divergence and its
    /// gradients, down to a divergence of 10⁻⁹ of its terms.
    Divergence(Sinkhorn),
    /// The squared kernel norm `‖α − β‖²`, with no factor ½. It needs points, and takes nothing else from the
    /// problem.
    Mmd(Kernel),
}

impl Loss {
    /// The value alone.
    pub fn value(&self, device: &Device, problem: &Problem) -> Result<Evaluation> {
        self.evaluate(device, problem, &[])
    }

    /// The value, and the gradients in the points and weights of both measures. A gradient that is infinite, as it can
    /// be in a weight of 0, is an error.
    pub fn value_and_gradients(&self, device: &Device, problem: &Problem) -> Result<Evaluation> {
        self.evaluate(device, problem, &Side::BOTH)
    }

    /// The value, and the gradients of the `wanted` sides.
    pub(crate) fn evaluate(&self, device: &Device, problem: &Problem, wanted: &[Side]) -> Result<Evaluation> {
        Objective::new(self.clone(), device, problem)?.run(wanted)?.with_finite_gradients()
    }
}

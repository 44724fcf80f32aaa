//! Losses between measures, with their gradients and Hessian-vector products: entropic transport, the
//! Sinkhorn divergence and the maximum mean discrepancy (MMD).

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
    /// The entropic transport cost OT_ε(α, β): the problem's optimal value, computed by the given solver. It
    /// is biased: it is not 0 at α = β, and minimising it over α shrinks the cloud.
    Transport(Sinkhorn),
    /// The Sinkhorn divergence, `OT_ε(α, β) − ½OT_ε(α, α) − ½OT_ε(β, β) + ½ε(m(α) − m(β))²`, where `m` is the
    /// total mass. Each self term applies its own side's penalty to both marginals. It needs points, not a
    /// cost matrix. The solver's tolerance applies to the divergence itself and its gradients, as long as the
    /// divergence is at least 10⁻⁹ of the size of its terms.
    Divergence(Sinkhorn),
    /// The squared maximum mean discrepancy, `‖α − β‖²` in the kernel's norm, with no factor ½. It needs
    /// points, and ignores the problem's cost, penalties and ε.
    Mmd(Kernel),
}

impl Loss {
    /// Computes the loss between the problem's two measures, without gradients.
    ///
    /// Fails if the problem is invalid or infeasible, if the loss needs points and the problem has a cost
    /// matrix, or if the device fails. A solve that does not converge is not an error: check
    /// [`Evaluation::status`].
    ///
    /// ```
    /// use ferrot::{Device, Loss, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
    /// let evaluation = Loss::Transport(Sinkhorn::default()).value(&Device::auto(), &Problem::new(&a, &b))?;
    /// assert!((evaluation.value() - 9.0).abs() < 1e-2);
    /// assert!(evaluation.gradient_a().is_none());
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn value(&self, device: &Device, problem: &Problem) -> Result<Evaluation> {
        self.evaluate(device, problem, &[])
    }

    /// Computes the loss and its gradients with respect to the points and weights of both measures.
    ///
    /// The gradients' error is of the order of the solves' residual. Under a cost with a corner, such as the
    /// Euclidean distance, a pair of coincident points adds nothing, and in f32 the direction of a close pair
    /// is accurate only to about 10⁻⁷ of the cloud's size over their gap.
    ///
    /// Fails where [`value`](Self::value) does, and also if a gradient is infinite, as the gradient with
    /// respect to a weight of 0 can be.
    ///
    /// ```
    /// use ferrot::{Device, Loss, Measure, Problem, Sinkhorn};
    ///
    /// // The loss is (x − y)², so its gradients are 2(x − y) and 2(y − x).
    /// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[3.0]])?);
    /// let loss = Loss::Divergence(Sinkhorn::default());
    /// let evaluation = loss.value_and_gradients(&Device::auto(), &problem)?;
    /// assert!((evaluation.gradient_a().unwrap().points[(0, 0)] + 6.0).abs() < 1e-2);
    /// assert!((evaluation.gradient_b().unwrap().points[(0, 0)] - 6.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn value_and_gradients(&self, device: &Device, problem: &Problem) -> Result<Evaluation> {
        self.evaluate(device, problem, &Side::BOTH)
    }

    /// Computes the loss, with gradients (in the points and weights) for only the sides in `wanted`. An
    /// infinite gradient is an error.
    pub(crate) fn evaluate(&self, device: &Device, problem: &Problem, wanted: &[Side]) -> Result<Evaluation> {
        Objective::new(self.clone(), device, problem)?.run(wanted)?.with_finite_gradients()
    }
}

//! The result of a loss.

use crate::device::Precision;
use crate::error::{Result, invalid};
use crate::plan::{Status, Work};
use crate::solve::{Gradient, Solution};

/// The result of evaluating a [`Loss`](crate::Loss): its value, the gradients that were requested, and how
/// its solves ended.
///
/// ```
/// use ferrot::{Device, Loss, Measure, Precision, Problem, Sinkhorn, Status};
///
/// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[2.0]])?);
/// let evaluation = Loss::Divergence(Sinkhorn::default()).value_and_gradients(&Device::auto(), &problem)?;
///
/// assert_eq!(evaluation.status(), Status::Converged);
/// assert!((evaluation.value() - 4.0).abs() < 1e-2 && evaluation.residual() < 1e-3);
/// let (lower, upper) = evaluation.value_bounds();
/// assert!(lower <= 4.0 && 4.0 <= upper);
/// assert!(evaluation.gradient_a().is_some() && evaluation.gradient_b().is_some());
/// assert!((evaluation.solution().unwrap().mass() - 1.0).abs() < 1e-3);
///
/// let bits = if evaluation.precision() == Precision::F64 { 64 } else { 32 };
/// println!("{} iterations in f{bits}\n{}", evaluation.iterations(), evaluation.work());
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Evaluation {
    pub(crate) value: f64,
    pub(crate) bounds: (f64, f64),
    pub(crate) precision: Precision,
    pub(crate) status: Status,
    pub(crate) iterations: usize,
    pub(crate) residual: f64,
    pub(crate) gradients: [Option<Gradient>; 2],
    pub(crate) solution: Option<Solution>,
    pub(crate) work: Work,
}

impl Evaluation {
    /// Returns the evaluation unchanged, or an error if its gradient with respect to some weight is not
    /// finite.
    pub(super) fn with_finite_gradients(self) -> Result<Self> {
        for (gradient, name) in self.gradients.iter().zip(["weights of a", "weights of b"]) {
            if let Some(point) =
                gradient.iter().flat_map(|own| &own.weights).position(|slope| !slope.is_finite())
            {
                let reason = format!(
                    "the gradient in the weight of point {point} is infinite or past f64's range; remove the \
                     points that have no mass, or raise epsilon"
                );
                return Err(invalid(name, reason));
            }
        }
        Ok(self)
    }

    /// Returns the value of the loss.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// Returns a lower and an upper bound on the exact loss, derived from the [bounds of its
    /// terms](Solution::value_bounds). MMD and Gromov-Wasserstein losses have no bounds, and return (−∞, +∞).
    pub fn value_bounds(&self) -> (f64, f64) {
        self.bounds
    }

    /// Returns the highest floating-point precision in which any of the loss's solves ended.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// Returns `Converged` if all of the loss's solves converged, and otherwise the status of the first that
    /// did not. An MMD needs no solve: it is `Converged`, or `Stalled` if its terms nearly cancel and the
    /// device is restricted to f32.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the total number of iterations over all of the loss's solves.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Returns the largest final residual (the relative error of the marginals) among the loss's solves.
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// Returns the record of what ran, on which device and for how long, over all of the loss's solves and
    /// gradients.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// Returns the gradient with respect to a's points and weights, or `None` if it was not requested.
    pub fn gradient_a(&self) -> Option<&Gradient> {
        self.gradients[0].as_ref()
    }

    /// Returns the gradient with respect to b's points and weights, or `None` if it was not requested.
    pub fn gradient_b(&self) -> Option<&Gradient> {
        self.gradients[1].as_ref()
    }

    /// Returns the solution of the transport problem between a and b, or `None` for an MMD or
    /// Gromov-Wasserstein loss.
    pub fn solution(&self) -> Option<&Solution> {
        self.solution.as_ref()
    }
}

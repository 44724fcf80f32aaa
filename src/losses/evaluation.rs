//! The result of a loss.

use crate::device::Precision;
use crate::error::{Result, invalid};
use crate::plan::{Status, Work};
use crate::solve::{Gradient, Solution};

/// The value of a [`Loss`](crate::Loss), with the gradients that were asked for.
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
    pub(super) fn with_finite_gradients(self) -> Result<Self> {
        for (gradient, name) in self.gradients.iter().zip(["weights of a", "weights of b"]) {
            if let Some(point) =
                gradient.iter().flat_map(|own| &own.weights).position(|slope| !slope.is_finite())
            {
                let reason = format!(
                    "the gradient in that of point {point} is infinite or past f64's range; remove the points that have \
                     no mass, or raise epsilon"
                );
                return Err(invalid(name, reason));
            }
        }
        Ok(self)
    }

    /// The loss.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// A lower and an upper bound on the true loss, from [those of its terms](Solution::value_bounds). MMD
    /// and Gromov-Wasserstein have no bounds, so they are infinite.
    pub fn value_bounds(&self) -> (f64, f64) {
        self.bounds
    }

    /// The highest precision that one of its solves ended in.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// Converged if every solve in it did. MMD has none, so it always is.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The iterations of all its solves.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The largest residual of its solves.
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// What all its solves and gradients ran, and what they cost.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// The gradient in a, if it was asked for.
    pub fn gradient_a(&self) -> Option<&Gradient> {
        self.gradients[0].as_ref()
    }

    /// The gradient in b, if it was asked for.
    pub fn gradient_b(&self) -> Option<&Gradient> {
        self.gradients[1].as_ref()
    }

    /// The solution between a and b. MMD and Gromov-Wasserstein have none.
    pub fn solution(&self) -> Option<&Solution> {
        self.solution.as_ref()
    }
}

//! Kernel sums, from the same passes as transport.
//!
//! A kernel exp(−C/ε) sums to the exponential of a softmin. The energy kernel is minus a mean cost, at an ε so
//! large that the weights alone set the shares.

use std::str::FromStr;

use super::term::Term;
use crate::backend::{Demands, Device, Pass};
use crate::error::{Error, Result, check_positive, invalid};
use crate::model::statistics::dot;
use crate::model::{Cost, MASS_ROUNDING, Problem, Side, split_spec};
use crate::sinkhorn::{Gradient, point_gradient};

/// ε over the distances, at which they change no share in f64.
const FLAT: f64 = 1e18;
/// The relative accuracy that is asked of a kernel sum.
const TOLERANCE: f64 = 1e-5;

/// The kernel of an MMD. It parses from `gaussian:SIGMA`, `laplacian:SCALE` and `energy`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Kernel {
    /// `exp(−|x − y|² / 2σ²)`.
    Gaussian(f64),
    /// `exp(−|x − y| / scale)`.
    Laplacian(f64),
    /// `−|x − y|`. It gives a norm only between equal masses, and refuses others.
    Energy,
}

impl Kernel {
    fn check_scale(self) -> Result<()> {
        match self {
            Kernel::Gaussian(sigma) => {
                check_positive("sigma", sigma).and(check_positive("sigma squared", sigma * sigma))
            }
            Kernel::Laplacian(scale) => check_positive("scale", scale),
            Kernel::Energy => Ok(()),
        }
    }

    pub(super) fn check(self, problem: &Problem) -> Result<()> {
        let [a, b] = problem.weights().map(|weights| weights.iter().sum::<f64>());
        if self == Kernel::Energy && (a / b - 1.0).abs() > MASS_ROUNDING {
            let reason = format!(
                "the energy kernel needs equal masses, not {a:.6} and {b:.6}; normalise them, or use gaussian or laplacian"
            );
            return Err(invalid("kernel", reason));
        }
        self.check_scale()
    }

    /// −2 ΣΣ α_i β_j k(x_i, y_j), which enters ‖α − β‖² as the transport term enters a divergence.
    pub(super) fn term(self, device: &Device, problem: &Problem, wanted: &[Side]) -> Result<Term> {
        let problem = problem.clone().cost(if let Kernel::Gaussian(_) = self {
            Cost::SqEuclidean
        } else {
            Cost::Euclidean
        });
        problem.geometry.check()?;
        let (scale, epsilon) = match self {
            Kernel::Gaussian(sigma) => (2.0 * sigma * sigma, 2.0 * sigma * sigma),
            Kernel::Laplacian(scale) => (scale, scale),
            Kernel::Energy => (problem.mean_cost(), FLAT * problem.mean_cost()),
        };
        let shortcuts = self != Kernel::Energy;
        let operators =
            device.upload_problem(&problem, Demands { epsilon: scale, tolerance: TOLERANCE, shortcuts })?;

        let (mut value, mut gradients) = (0.0, [None, None]);
        for side in Side::BOTH.into_iter().filter(|side| *side == Side::A || wanted.contains(side)) {
            let (own, other) = (&problem.weights[side], &problem.weights[side.other()]);
            let bias: Vec<f64> = other.iter().map(|weight| epsilon * weight.ln()).collect();
            let pass = Pass { side, epsilon, bias: &bias, slack: operators.roundoff() };
            // Each row's sum of −2k, and what turns its mean ∇ₓC into that sum's gradient.
            let rows: Vec<(f64, f64)> = if self == Kernel::Energy {
                let twice_mass = 2.0 * other.iter().sum::<f64>();
                operators.mean_cost(pass)?.iter().map(|mean| (twice_mass * mean, twice_mass)).collect()
            } else {
                let sums =
                    operators.softmin(pass)?.into_iter().map(|softmin| 2.0 * (-softmin / epsilon).exp());
                sums.map(|sum| (-sum, sum / epsilon)).collect()
            };
            let weights: Vec<f64> = rows.iter().map(|row| row.0).collect();
            if side == Side::A {
                value = dot(own, &weights);
            }
            if wanted.contains(&side) {
                let masses: Vec<f64> =
                    rows.iter().zip(own.iter()).map(|(row, weight)| row.1 * weight).collect();
                let points =
                    point_gradient(&*operators, &problem.geometry, problem.weights(), pass, &masses)?;
                gradients[side] = Some(Gradient { points, weights });
            }
        }
        Ok(Term::exact(value, gradients))
    }
}

impl FromStr for Kernel {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, numbers) = split_spec(text).unwrap_or_default();
        let kernel = match (name, numbers.as_slice()) {
            ("gaussian", &[sigma]) => Kernel::Gaussian(sigma),
            ("laplacian", &[scale]) => Kernel::Laplacian(scale),
            ("energy", []) => Kernel::Energy,
            _ => {
                return Err(invalid(
                    "kernel",
                    format!("{text:?} is none of gaussian:SIGMA, laplacian:SCALE, energy"),
                ));
            }
        };
        kernel.check_scale().map(|()| kernel)
    }
}

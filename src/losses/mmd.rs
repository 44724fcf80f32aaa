//! The maximum mean discrepancy, from the same passes as transport.
//!
//! A kernel exp(−C/ε) sums to the exponential of a softmin, and the energy kernel is minus a cost.

use std::str::FromStr;

use super::cost_sums::{CostSums, SUM_TOLERANCE};
use super::term::LossTerm;
use crate::device::Device;
use crate::error::{Error, Result, check_positive, invalid};
use crate::model::{Cost, MASS_ROUNDING, Problem, Side, split_spec};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::{Accuracy, Pass, Prepared};
use crate::solve::{Gradient, point_gradient};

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
    pub(super) fn term(self, device: &Device, problem: &Problem, wanted: &[Side]) -> Result<LossTerm> {
        let problem = problem.clone().cost(if let Kernel::Gaussian(_) = self {
            Cost::SqEuclidean
        } else {
            Cost::Euclidean
        });
        problem.geometry.check()?;
        let term = match self {
            Kernel::Gaussian(sigma) => exponential_term(device, &problem, 2.0 * sigma * sigma, wanted),
            Kernel::Laplacian(scale) => exponential_term(device, &problem, scale, wanted),
            Kernel::Energy => energy_term(device, &problem, wanted),
        }?;
        Ok(LossTerm { precision: device.precision(), ..term })
    }
}

/// [`Kernel::term`] for k = exp(−C/ε).
fn exponential_term(device: &Device, problem: &Problem, epsilon: f64, wanted: &[Side]) -> Result<LossTerm> {
    let prepared = Prepared::of(problem);
    let operators =
        device.upload(&prepared, Accuracy { epsilon, tolerance: SUM_TOLERANCE, may_truncate: true })?;
    term_from_rows(problem, wanted, |side, with_gradient| {
        let bias: Vec<f64> =
            problem.weights[side.other()].iter().map(|weight| epsilon * weight.ln()).collect();
        let pass = Pass { side, epsilon, bias: &bias, truncation_tolerance: operators.roundoff() };
        let rows: Vec<f64> =
            operators.softmin(pass)?.iter().map(|softmin| -2.0 * (-softmin / epsilon).exp()).collect();
        // ∇ₓk = −k ∇ₓC / ε
        let masses: Vec<f64> =
            rows.iter().zip(&*problem.weights[side]).map(|(row, weight)| -row / epsilon * weight).collect();
        let gradient = || point_gradient(&operators, &prepared, pass, &masses);
        Ok((rows, with_gradient.then(gradient).transpose()?))
    })
}

/// [`Kernel::term`] for k = −C.
fn energy_term(device: &Device, problem: &Problem, wanted: &[Side]) -> Result<LossTerm> {
    let sums = CostSums::new(device, problem)?;
    term_from_rows(problem, wanted, |side, with_gradient| {
        let rows = sums.rows(side)?.iter().map(|sum| 2.0 * sum).collect();
        let gradient = with_gradient.then(|| sums.point_gradient(side)).transpose()?;
        Ok((rows, gradient.map(|gradient| gradient.map(|_, _, slope| 2.0 * slope))))
    })
}

/// `rows` gives −2 Σ_j β_j k(x_i, y_j) at each point of a side, which is the gradient in its weight, and if asked
/// to, the gradient in the points.
fn term_from_rows(
    problem: &Problem,
    wanted: &[Side],
    rows: impl Fn(Side, bool) -> Result<(Vec<f64>, Option<Matrix>)>,
) -> Result<LossTerm> {
    let (weights, points) = rows(Side::A, wanted.contains(&Side::A))?;
    let value = dot(&problem.weights[Side::A], &weights);
    let side_b = wanted.contains(&Side::B).then(|| rows(Side::B, true)).transpose()?.unwrap_or_default();
    let gradients =
        [(weights, points), side_b].map(|(weights, points)| Some(Gradient { points: points?, weights }));
    Ok(LossTerm::exact(value, gradients))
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

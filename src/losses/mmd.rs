//! The maximum mean discrepancy (MMD), computed by the same passes as transport.
//!
//! ```text
//! ‖α − β‖² = ⟨α, k ∗ α⟩ + ⟨β, k ∗ β⟩ − 2⟨α, k ∗ β⟩,  where (k ∗ β)_i = Σ_j β_j k(x_i, y_j)
//! ```
//!
//! For a kernel `k = exp(−C/ε)`, `k ∗ β` is `exp(−softmin / ε)` at a zero potential. For the energy kernel
//! `k = −C`, it is minus a weighted sum of costs.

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

/// The kernel `k(x, y)` of a maximum mean discrepancy ([`Loss::Mmd`](crate::Loss::Mmd)).
///
/// It parses from `gaussian:SIGMA`, `laplacian:SCALE` and `energy`. Parsing fails on any other text, and on a
/// parameter that is not positive and finite.
///
/// ```
/// use ferrot::{Device, Kernel, Loss, Measure, Problem};
///
/// // Between two unit masses the loss is k(x, x) + k(y, y) − 2 k(x, y), here 0 + 0 + 2 · 3.
/// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[3.0]])?);
/// assert!((Loss::Mmd(Kernel::Energy).value(&Device::auto(), &problem)?.value() - 6.0).abs() < 1e-4);
/// assert_eq!("gaussian:0.5".parse::<Kernel>()?, Kernel::Gaussian(0.5));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Kernel {
    /// The Gaussian kernel `exp(−|x − y|² / 2σ²)`. The parameter is the standard deviation σ.
    Gaussian(f64),
    /// The Laplacian kernel `exp(−|x − y| / scale)`. The parameter is the length `scale`.
    Laplacian(f64),
    /// The energy-distance kernel `−|x − y|`. It defines a norm only between measures of equal mass, so
    /// unequal masses are an error.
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

    /// Checks the kernel's parameter and, for the energy kernel, that the problem's two masses are equal.
    pub(super) fn check(self, problem: &Problem) -> Result<()> {
        let [a, b] = problem.weights().map(|weights| weights.iter().sum::<f64>());
        if self == Kernel::Energy && (a / b - 1.0).abs() > MASS_ROUNDING {
            let reason = format!(
                "the energy kernel needs equal masses, not {a:.6} and {b:.6}; normalise them, or use \
                 gaussian or laplacian"
            );
            return Err(invalid("kernel", reason));
        }
        self.check_scale()
    }

    /// Returns `problem` under the cost that this kernel is a function of. Fails if its points do not suit that
    /// cost, as when the two sides differ in dimension.
    pub(super) fn with_own_cost(self, problem: &Problem) -> Result<Problem> {
        let cost = if let Kernel::Gaussian(_) = self { Cost::SqEuclidean } else { Cost::Euclidean };
        let problem = problem.clone().cost(cost);
        problem.geometry.check()?;
        Ok(problem)
    }

    /// Computes the MMD's term `T(α, β) = −2 ΣΣ α_i β_j k(x_i, y_j)`, with gradients for the sides in
    /// `wanted`. The factor −2 gives the MMD the form of a Sinkhorn divergence:
    /// `T(α, β) − ½T(α, α) − ½T(β, β)`.
    pub(super) fn term(self, device: &Device, problem: &Problem, wanted: &[Side]) -> Result<LossTerm> {
        let problem = self.with_own_cost(problem)?;
        let term = match self {
            Kernel::Gaussian(sigma) => exponential_term(device, &problem, 2.0 * sigma * sigma, wanted),
            Kernel::Laplacian(scale) => exponential_term(device, &problem, scale, wanted),
            Kernel::Energy => energy_term(device, &problem, wanted),
        }?;
        Ok(LossTerm { precision: device.precision(), ..term })
    }
}

/// Computes the MMD's term `−2 ΣΣ α_i β_j k(x_i, y_j)` for a Gaussian or Laplacian kernel `k = exp(−C/ε)`, by
/// softmin passes. `C` is the problem's cost, and `epsilon` is the kernel's bandwidth in cost units.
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
        // ∇ₓk = −k ∇ₓC / ε, so the MMD's gradient in the points is that of a transport plan whose row i has
        // the mass `−α_i · rows[i] / ε`.
        let masses: Vec<f64> =
            rows.iter().zip(&*problem.weights[side]).map(|(row, weight)| -row / epsilon * weight).collect();
        let gradient = || point_gradient(&operators, &prepared, pass, &masses);
        Ok((rows, with_gradient.then(gradient).transpose()?))
    })
}

/// Computes the MMD's term `−2 ΣΣ α_i β_j k(x_i, y_j)` for the energy kernel `k = −C`, from sums of the
/// problem's costs.
fn energy_term(device: &Device, problem: &Problem, wanted: &[Side]) -> Result<LossTerm> {
    let sums = CostSums::new(device, problem)?;
    term_from_rows(problem, wanted, |side, with_gradient| {
        let rows = sums.rows(side)?.iter().map(|sum| 2.0 * sum).collect();
        let gradient = with_gradient.then(|| sums.point_gradient(side)).transpose()?;
        Ok((rows, gradient.map(|gradient| gradient.map(|_, _, slope| 2.0 * slope))))
    })
}

/// Assembles an MMD's term, with gradients for the sides in `wanted`. `rows(side, with_gradient)` must return
/// `−2 Σ_j β_j k(x_i, y_j)` at each point `i` of `side`, which is also the gradient in that point's weight,
/// and if `with_gradient` is true, the gradient in the side's points.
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

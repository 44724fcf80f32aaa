//! The conic Gromov-Wasserstein cost (Séjourné, Vialard and Peyré, 2021) of a plan lifted to the cone.
//!
//! Each pair s of the lifted plan joins a point of a to a point of b, and carries the weights `a_s` and `b_s`
//! of them. With `d_st` and `d′_st` the distances between the points of two pairs, and ρ = ρ_a + ρ_b:
//!
//! ```text
//! cost = ρ_a m(α)² + ρ_b m(β)² − ρ Σ_st w_s w_t exp(−|d_st − d′_st|^p / ρ)
//! w_s  = a_s^(ρ_a/ρ) b_s^(ρ_b/ρ)
//! ```

use rayon::prelude::*;

use super::objective::mismatch::Mismatch;
use super::objective::penalty::ProductPenalty;
use super::solution::GromovSolution;
use crate::conic::Lift;
use crate::error::{Error, Result, invalid};

/// The most pairs that a plan may have, once lifted to the cone, for its conic Gromov-Wasserstein cost to be
/// computed. That cost is a double sum over them, so this limits it to 2³² terms.
const MAX_PAIRS: usize = 1 << 16;

impl GromovSolution {
    /// Returns the conic Gromov-Wasserstein cost of the plan, after lifting it to the cone as
    /// [`Cone::lift`](crate::Cone::lift) does. The cost is at least the conic distance between the spaces,
    /// and at most the plan's objective without its entropic term.
    ///
    /// It is an error unless both penalties are KL, the problem has neither features nor the KL loss, and
    /// 99.99% of the plan's mass lies on at most 65,536 pairs.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Penalty, Space};
    ///
    /// // Two single points differ only in mass, which costs ρ (3 − 1)².
    /// let a = Space::from_distances([[0.0]], [1.0])?;
    /// let b = Space::from_distances([[0.0]], [3.0])?;
    /// let problem = GromovProblem::new(&a, &b).penalty(Penalty::kl(1.0));
    /// let solution = Gromov::default().solve(&Device::auto(), &problem)?;
    /// assert!((solution.conic_cost()? - 4.0).abs() < 1e-9);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn conic_cost(&self) -> Result<f64> {
        let problem = &self.problem;
        let ([Some(ProductPenalty::Kl(rho_a)), Some(ProductPenalty::Kl(rho_b))], None, Mismatch::Power(_)) =
            (problem.penalties.each_ref().map(ProductPenalty::of), &problem.features, problem.mismatch())
        else {
            return Err(invalid(
                "problem",
                "the conic cost needs a kl penalty on both sides, and no features or kl loss",
            ));
        };
        let entries = Lift::new(self.plan(), problem.weights())?.pairs;
        if entries.len() > MAX_PAIRS {
            let pairs = entries.len();
            return Err(Error::TooLarge(format!(
                "the lifted plan has {pairs} pairs, and the conic cost takes at most {MAX_PAIRS}; \
                 lower epsilon, or subsample the points"
            )));
        }
        // The cone's cost between masses a and b at the ground cost c is
        //     ρ_a a + ρ_b b − ρ a^(ρ_a/ρ) b^(ρ_b/ρ) e^(−c/ρ),  with ρ = ρ_a + ρ_b.
        // Here a and b are products of the weights that two pairs carry, so the first two terms sum to ρ_a
        // m(α)² + ρ_b m(β)², and only the last needs the double sum.
        let (rho, [a, b]) = (rho_a + rho_b, &problem.spaces);
        let geometric_mean = |[a, b]: [f64; 2]| a.powf(rho_a / rho) * b.powf(rho_b / rho);
        let means: Vec<f64> = entries.iter().map(|pair| geometric_mean(pair.carried)).collect();
        let rows = entries.par_iter().zip(&means).map(|(own, mean)| {
            let (from_a, from_b) = (a.distances_from(own.row), b.distances_from(own.column));
            let terms = entries.iter().zip(&means).map(|(other, mean)| {
                let gap = from_a.to(other.row) - from_b.to(other.column);
                mean * (-gap.abs().powf(problem.exponent) / rho).exp()
            });
            mean * terms.sum::<f64>()
        });
        Ok(rho_a * a.mass().powi(2) + rho_b * b.mass().powi(2)
            - rho * rows.collect::<Vec<_>>().iter().sum::<f64>())
    }
}

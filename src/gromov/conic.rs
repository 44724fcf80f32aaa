//! The conic Gromov-Wasserstein cost of a lifted plan.

use rayon::prelude::*;

use super::objective::mismatch::Mismatch;
use super::objective::penalty::ProductPenalty;
use super::solution::GromovSolution;
use crate::conic::Lift;
use crate::error::{Error, Result, invalid};

/// The most pairs of a lifted plan. The cost sums over every two of them, so this bounds it to 2³² terms.
const MAX_PAIRS: usize = 1 << 16;

impl GromovSolution {
    /// The conic GW cost of the plan, lifted as [`Cone::lift`](crate::Cone::lift) lifts one. It is at least the
    /// conic distance between the spaces, and at most the plan's objective without its entropic term.
    ///
    /// It needs KL on both sides, no features, and a plan with 99.99% of its mass on at most 65,536 pairs.
    pub fn conic_cost(&self) -> Result<f64> {
        let problem = &self.problem;
        let ([Some(ProductPenalty::Kl(rho_a)), Some(ProductPenalty::Kl(rho_b))], None, Mismatch::Power(_)) =
            (problem.penalties.each_ref().map(ProductPenalty::of), &problem.features, problem.mismatch())
        else {
            return Err(invalid(
                "problem",
                "the conic cost needs kl on both sides, and no features or kl loss",
            ));
        };
        let entries = Lift::new(self.plan(), problem.weights())?.pairs;
        if entries.len() > MAX_PAIRS {
            let pairs = entries.len();
            return Err(Error::TooLarge(format!(
                "the lifted plan has {pairs} pairs, and the conic cost takes at most {MAX_PAIRS}; lower epsilon"
            )));
        }
        // Between the masses a and b at the cost c, the cone's cost is ρ_a a + ρ_b b − ρ a^(ρ_a/ρ) b^(ρ_b/ρ) e^(−c/ρ),
        // where ρ = ρ_a + ρ_b. Here a and b are products over two pairs, so the first two terms sum to constants.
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

//! The conic Gromov-Wasserstein cost of a lifted plan.

use rayon::prelude::*;

use super::GromovSolution;
use crate::conic::heavy_entries;
use crate::error::{Error, Result, invalid};
use crate::model::{Entropy, Side};

/// The cost takes the square of this many terms.
const MOST_PAIRS: usize = 1 << 16;

impl GromovSolution {
    /// The conic GW cost of the plan, lifted as [`Cone::lift`](crate::Cone::lift) lifts one. It is at least the
    /// conic distance between the spaces, and at most the plan's objective without its entropic term.
    ///
    /// It needs KL on both sides, no features, and a plan with 99.99% of its mass on at most 65,536 pairs.
    pub fn conic_cost(&self) -> Result<f64> {
        let problem = &self.problem;
        let ([Entropy::Kl { rho: rho_a }, Entropy::Kl { rho: rho_b }], None) =
            (problem.penalties.each_ref().map(|penalty| penalty.at(0)), &problem.features)
        else {
            return Err(invalid("problem", "the conic cost needs kl on both sides, and no features"));
        };
        let entries = heavy_entries(self.plan())?;
        if entries.len() > MOST_PAIRS {
            let pairs = entries.len();
            return Err(Error::TooLarge(format!(
                "the lifted plan has {pairs} pairs, and the conic cost takes at most {MOST_PAIRS}; lower epsilon"
            )));
        }
        let mut marginals = problem.lens().map(|len| vec![0.0; len]);
        for entry in &entries {
            marginals[0][entry.row] += entry.mass;
            marginals[1][entry.column] += entry.mass;
        }

        // Between the masses a and b at the cost c, the cone's cost is ρ_a a + ρ_b b − ρ a^(ρ_a/ρ) b^(ρ_b/ρ) e^(−c/ρ),
        // where ρ = ρ_a + ρ_b. Here a and b are products over two pairs, so the first two terms sum to constants.
        let (rho, [a, b]) = (rho_a + rho_b, &problem.spaces);
        let carried =
            |side: Side, i: usize, mass: f64| problem.weights()[side][i] * (mass / marginals[side][i]);
        let means: Vec<f64> = entries
            .iter()
            .map(|e| {
                carried(Side::A, e.row, e.mass).powf(rho_a / rho)
                    * carried(Side::B, e.column, e.mass).powf(rho_b / rho)
            })
            .collect();
        let rows = entries.par_iter().zip(&means).map(|(own, mean)| {
            let terms = entries.iter().zip(&means).map(|(other, mean)| {
                let gap = a.distance(own.row, other.row) - b.distance(own.column, other.column);
                mean * (-gap.abs().powf(problem.exponent) / rho).exp()
            });
            mean * terms.sum::<f64>()
        });
        Ok(rho_a * a.mass().powi(2) + rho_b * b.mass().powi(2)
            - rho * rows.collect::<Vec<_>>().iter().sum::<f64>())
    }
}

//! The penalties that Gromov-Wasserstein can take.

use crate::model::Penalty;

/// A divergence whose value between products, D(μ⊗ν | α⊗α), splits into divergences of μ and of ν. Only then is a
/// step of the alternating scheme a problem that Sinkhorn solves.
#[derive(Clone, Copy)]
pub(crate) enum ProductPenalty {
    Balanced,
    /// With its ρ.
    Kl(f64),
    /// With its ρ.
    Berg(f64),
    Free,
    /// A side of a partial plan, whose marginal is at most its weights.
    AtMost,
}

impl ProductPenalty {
    pub fn of(penalty: &Penalty) -> Option<Self> {
        let entropy = penalty.uniform()?;
        let kl = entropy.kl_rho().map(|rho| if rho.is_finite() { Self::Kl(rho) } else { Self::Balanced });
        let range = match entropy.ratio_bounds() {
            (0.0, 1.0) => Some(Self::AtMost),
            _ => penalty.is_free().then_some(Self::Free),
        };
        kl.or(entropy.berg_rho().map(Self::Berg)).or(range)
    }
}

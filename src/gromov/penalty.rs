//! The penalties that Gromov-Wasserstein can take.

use crate::model::Penalty;

/// A divergence whose value between products, D(μ⊗ν | α⊗α), splits into divergences of μ and of ν. Only then is a
/// step of the alternating scheme a problem that Sinkhorn solves.
#[derive(Clone, Copy)]
pub(super) enum ProductPenalty {
    Balanced,
    /// With its ρ.
    Kl(f64),
    /// With its ρ.
    Berg(f64),
}

impl ProductPenalty {
    pub fn of(penalty: &Penalty) -> Option<Self> {
        let entropy = penalty.uniform()?;
        let kl = entropy.kl_rho().map(|rho| if rho.is_finite() { Self::Kl(rho) } else { Self::Balanced });
        kl.or(entropy.berg_rho().map(Self::Berg))
    }
}

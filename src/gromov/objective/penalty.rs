//! The marginal penalties that Gromov-Wasserstein supports.

use crate::model::Penalty;

/// A marginal penalty whose value between product measures, D(μ⊗ν | α⊗α), splits into divergences of μ and of
/// ν. Only for these is a step of the alternating Gromov-Wasserstein scheme a problem that Sinkhorn can
/// solve.
#[derive(Clone, Copy)]
pub(crate) enum ProductPenalty {
    Balanced,
    /// The Kullback-Leibler penalty, with its strength ρ.
    Kl(f64),
    /// Berg's penalty (reverse KL), with its strength ρ.
    Berg(f64),
    Free,
    /// The constraint on each side of a partial plan: the marginal must not exceed the weights.
    AtMost,
}

impl ProductPenalty {
    /// Classifies a marginal `penalty` for Gromov-Wasserstein. Returns `None` if it is of an unsupported
    /// kind, such as TV, or varies from point to point.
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

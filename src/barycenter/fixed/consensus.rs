//! How the members' softmins s_k at a point of the support combine into their mean s̄, under each penalty.
//!
//! With u the potential's update, the loss's derivative in the point's weight is 0 where
//!
//! ```text
//! Σ ω_k Ψ(s_k) = Ψ(s̄),  Ψ(s) = −φ*(−u(s)) − ε e^((u(s) − s)/ε)     if it is debiased,
//! Σ ω_k φ*(−u(s_k − s̄)) = 0                                        if it is not.
//! ```
//!
//! Balanced, both give the plain mean. Under KL they give the soft one, −(ρ + ε) log Σ ω_k e^(−s_k/(ρ + ε)).

use crate::model::Entropy;
use crate::numeric::root::increasing_root;
use crate::numeric::statistics::log_sum_exp;

/// A mean that has no closed form is found to this share of ε.
const RESOLUTION: f64 = 1e-11;
/// The longest damped step, in ε.
const MAX_STEP: f64 = 4.0;

#[derive(Clone, Copy)]
pub(super) struct Consensus {
    pub entropy: Entropy,
    pub epsilon: f64,
    pub is_debiased: bool,
}

impl Consensus {
    /// s̄, from each member's share and softmin.
    #[inline]
    pub fn mean(self, terms: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
        let Self { entropy, epsilon, .. } = self;
        match entropy.kl_rho() {
            Some(f64::INFINITY) => terms.map(|(share, softmin)| share * softmin).sum(),
            Some(rho) => {
                -(rho + epsilon)
                    * log_sum_exp(terms.map(|(share, softmin)| share.ln() - softmin / (rho + epsilon)))
            }
            None => self.search(terms),
        }
    }

    fn search(self, terms: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
        let Self { entropy, epsilon, is_debiased } = self;
        let ends = |[low, high]: [f64; 2], (_, softmin): (f64, f64)| [low.min(softmin), high.max(softmin)];
        let (bracket, resolution) =
            (terms.clone().fold([f64::INFINITY, f64::NEG_INFINITY], ends), RESOLUTION * epsilon);
        let dual_and_log_ratio = |softmin: f64| self.dual_and_log_ratio(softmin);
        if !is_debiased {
            return increasing_root(bracket, resolution, |mean| {
                terms.clone().fold((0.0, 0.0), |(value, slope), (share, softmin)| {
                    let (dual, log_ratio) = dual_and_log_ratio(softmin - mean);
                    // A potential that has rounded to the edge of its domain gives no slope.
                    let is_at_edge = entropy.dual_at_edge(log_ratio).is_some();
                    let rate = if is_at_edge {
                        f64::INFINITY
                    } else {
                        entropy.update_slope(softmin - mean, epsilon)
                    };
                    (
                        value - share * dual,
                        slope + if rate > 0.0 { share * rate * log_ratio.exp() } else { 0.0 },
                    )
                })
            });
        }
        let members: Vec<_> = terms.map(|(share, softmin)| (share, dual_and_log_ratio(softmin))).collect();
        let log_mean_ratio =
            log_sum_exp(members.iter().map(|(share, (_, log_ratio))| share.ln() + log_ratio));
        increasing_root(bracket, resolution, |mean| {
            let (dual, log_ratio) = dual_and_log_ratio(mean);
            let excess: f64 = members.iter().map(|(share, (own, _))| share * (dual - own)).sum();
            // Ψ′ is the ratio. The value is divided by it, as under TV the ratios alone decide, and may underflow.
            let scaled = if excess == 0.0 { 0.0 } else { excess * (-log_ratio).exp() };
            let value = scaled + epsilon * (log_mean_ratio - log_ratio).exp_m1();
            (if value.is_nan() { excess } else { value }, 1.0)
        })
    }

    /// Whether a step goes to the [`damped_mean`](Self::damped_mean): when debiasing under a smooth penalty other than KL.
    pub fn needs_damping(self) -> bool {
        self.is_debiased && self.entropy.kl_rho().is_none() && self.entropy.steps().is_none()
    }

    /// One short step of Newton's method towards s̄, from the barycenter's `own` softmin, which equals s̄ at the solution.
    ///
    /// The slope of s̄ in the members' softmins is Σ ω_k Ψ′(s_k) / Ψ′(s̄), where Ψ′ is a marginal's ratio to its weight. That
    /// is 1 under KL. Under Berg it can be in the thousands, and iterations that went all the way to s̄ would diverge.
    pub fn damped_mean(self, terms: impl Iterator<Item = (f64, f64)> + Clone, own: f64) -> f64 {
        let epsilon = self.epsilon;
        let (own_dual, own_log_ratio) = self.dual_and_log_ratio(own);
        let members: Vec<_> =
            terms.map(|(share, softmin)| (share, self.dual_and_log_ratio(softmin))).collect();
        let log_mean_ratio =
            log_sum_exp(members.iter().map(|(share, (_, log_ratio))| share.ln() + log_ratio));
        let log_slope = log_mean_ratio.max(own_log_ratio);
        let excess: f64 = members.iter().map(|(share, (dual, _))| share * (own_dual - dual)).sum();
        // A dual is infinite only beside a ratio that dwarfs it.
        let of_duals =
            Some(excess / epsilon * (-log_slope).exp()).filter(|step| step.is_finite()).unwrap_or(0.0);
        let step = of_duals + (log_mean_ratio - log_slope).exp() - (own_log_ratio - log_slope).exp();
        own - epsilon * step.clamp(-MAX_STEP, MAX_STEP)
    }

    /// −φ*(−u) at the potential u that a softmin gives, and the log of the marginal's ratio to its weight.
    fn dual_and_log_ratio(self, softmin: f64) -> (f64, f64) {
        let potential = self.entropy.update(softmin, self.epsilon);
        let log_ratio = (potential - softmin) / self.epsilon;
        (self.entropy.dual_at_edge(log_ratio).unwrap_or_else(|| self.entropy.dual(potential)), log_ratio)
    }

    /// G_k − H
    #[inline]
    pub fn member_bias(self, softmin: f64, mean: f64) -> f64 {
        let update = |softmin: f64| self.entropy.update(softmin, self.epsilon);
        if self.is_debiased && self.entropy.kl_rho().is_none() {
            update(softmin) - update(mean)
        } else {
            update(softmin - mean)
        }
    }

    /// H − ε log of the barycenter
    #[inline]
    pub fn own_potential(self, mean: f64) -> f64 {
        if self.is_debiased { self.entropy.update(mean, self.epsilon) } else { mean }
    }
}

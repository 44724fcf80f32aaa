//! The generalised mean s̄ that combines the input measures' softmins s_k at one point of the barycenter's
//! support. It extends the geometric mean of iterative Bregman projections to any marginal penalty φ.
//!
//! Let ω_k be the inputs' shares, and u(s) the potential that a softmin s gives ([`Entropy::update`]). The
//! derivative of the loss in the point's weight is 0 where
//!
//! ```text
//! Σ ω_k Ψ(s_k) = Ψ(s̄),  Ψ(s) = −φ*(−u(s)) − ε e^((u(s) − s)/ε)     if it is debiased,
//! Σ ω_k φ*(−u(s_k − s̄)) = 0                                        if it is not.
//! ```
//!
//! For a balanced penalty both equations give the arithmetic mean Σ ω_k s_k. Under KL they give the soft
//! minimum −(ρ + ε) log Σ ω_k e^(−s_k/(ρ + ε)). Other penalties need a root search.

use crate::model::Entropy;
use crate::numeric::root::increasing_root;
use crate::numeric::statistics::log_sum_exp;

/// The accuracy, as a fraction of ε, of the root search that averages a barycenter's input softmins under a
/// penalty other than KL or balanced.
const RESOLUTION: f64 = 1e-11;
/// The longest Newton step, in units of ε, that a debiased barycenter's iteration may take towards the mean
/// of the inputs' softmins at a point ([`Consensus::damped_mean`]).
const MAX_STEP: f64 = 4.0;

/// The rule that combines the input measures' softmins at one point of a barycenter's support into their
/// generalised mean s̄, and derives the next biases from that mean. All its values are in cost units.
#[derive(Clone, Copy)]
pub(super) struct Consensus {
    pub entropy: Entropy,
    pub epsilon: f64,
    pub is_debiased: bool,
}

impl Consensus {
    /// Returns the generalised mean s̄ of the input measures' softmins at one point of a barycenter's
    /// support: the arithmetic mean if balanced, and a soft minimum under KL. `terms` yields each input's
    /// `(share, softmin)`, where the share is its weight in the objective.
    #[inline]
    pub fn mean(self, terms: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
        let Self { entropy, epsilon, .. } = self;
        match entropy.kl_rho() {
            Some(f64::INFINITY) => terms.map(|(share, softmin)| share * softmin).sum(),
            Some(rho) => {
                -(rho + epsilon)
                    * log_sum_exp(terms.map(|(share, softmin)| share.ln() - softmin / (rho + epsilon)))
            }
            None => self.mean_by_root_finding(terms),
        }
    }

    /// Returns the generalised mean s̄ of the inputs' softmins at one barycenter point, under a penalty with
    /// no closed form for it. The optimality condition is solved by Newton's method, bracketed by the
    /// smallest and the largest softmin.
    fn mean_by_root_finding(self, terms: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
        let Self { entropy, epsilon, is_debiased } = self;
        let ends = |[low, high]: [f64; 2], (_, softmin): (f64, f64)| [low.min(softmin), high.max(softmin)];
        let (bracket, resolution) =
            (terms.clone().fold([f64::INFINITY, f64::NEG_INFINITY], ends), RESOLUTION * epsilon);
        let dual_and_log_ratio = |softmin: f64| self.dual_and_log_ratio(softmin);
        if !is_debiased {
            return increasing_root(bracket, resolution, |mean| {
                terms.clone().fold((0.0, 0.0), |(value, slope), (share, softmin)| {
                    let (dual, log_ratio) = dual_and_log_ratio(softmin - mean);
                    // If the potential has rounded to the edge of its domain, the derivative is unknown. An
                    // infinite slope makes the root finder bisect.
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
        let inputs: Vec<_> = terms.map(|(share, softmin)| (share, dual_and_log_ratio(softmin))).collect();
        let log_mean_ratio = log_sum_exp(inputs.iter().map(|(share, (_, log_ratio))| share.ln() + log_ratio));
        increasing_root(bracket, resolution, |mean| {
            let (dual, log_ratio) = dual_and_log_ratio(mean);
            let excess: f64 = inputs.iter().map(|(share, (input_dual, _))| share * (dual - input_dual)).sum();
            // The optimality condition's error is divided by its derivative Ψ′, which is the ratio of
            // marginal to weight, so the root finder is given the slope 1. Under TV the ratios alone
            // determine the root, and undivided they may underflow.
            let scaled = if excess == 0.0 { 0.0 } else { excess * (-log_ratio).exp() };
            let value = scaled + epsilon * (log_mean_ratio - log_ratio).exp_m1();
            (if value.is_nan() { excess } else { value }, 1.0)
        })
    }

    /// Returns whether a barycenter iteration must take only a damped step towards the mean of the inputs'
    /// softmins ([`damped_mean`](Self::damped_mean)) instead of using the exact mean. That is the case when
    /// debiasing under a smooth penalty other than KL.
    pub fn needs_damping(self) -> bool {
        self.is_debiased && self.entropy.kl_rho().is_none() && self.entropy.steps().is_none()
    }

    /// Returns the result of one damped Newton step towards s̄, the generalised mean of the input measures'
    /// softmins at one barycenter point. The step starts from `self_softmin`, the softmin of the barycenter
    /// against itself, which equals s̄ at the solution. `terms` yields each input's `(share, softmin)`.
    ///
    /// The sensitivity of s̄ to the inputs' softmins is Σ ω_k Ψ′(s_k) / Ψ′(s̄), where Ψ′ is the ratio of
    /// marginal to weight. It is 1 under KL, but can be in the thousands under Berg's penalty, where undamped
    /// iterations would diverge.
    pub fn damped_mean(self, terms: impl Iterator<Item = (f64, f64)> + Clone, self_softmin: f64) -> f64 {
        let epsilon = self.epsilon;
        let (self_dual, self_log_ratio) = self.dual_and_log_ratio(self_softmin);
        let inputs: Vec<_> =
            terms.map(|(share, softmin)| (share, self.dual_and_log_ratio(softmin))).collect();
        let log_mean_ratio = log_sum_exp(inputs.iter().map(|(share, (_, log_ratio))| share.ln() + log_ratio));
        let log_slope = log_mean_ratio.max(self_log_ratio);
        let excess: f64 = inputs.iter().map(|(share, (dual, _))| share * (self_dual - dual)).sum();
        // A dual term only overflows where the mass ratio is far larger still, so it can then be dropped.
        let dual_term =
            Some(excess / epsilon * (-log_slope).exp()).filter(|step| step.is_finite()).unwrap_or(0.0);
        let step = dual_term + (log_mean_ratio - log_slope).exp() - (self_log_ratio - log_slope).exp();
        self_softmin - epsilon * step.clamp(-MAX_STEP, MAX_STEP)
    }

    /// Returns the point's dual objective per unit of weight, −φ*(−u), and `log(marginal / weight)`, both at
    /// the potential u that `softmin` gives.
    fn dual_and_log_ratio(self, softmin: f64) -> (f64, f64) {
        let potential = self.entropy.update(softmin, self.epsilon);
        let log_ratio = (potential - softmin) / self.epsilon;
        (self.entropy.dual_at_edge(log_ratio).unwrap_or_else(|| self.entropy.dual(potential)), log_ratio)
    }

    /// Returns G_k − H at a support point: how far optimality puts the bias G_k of input k's plan above the
    /// barycenter's own bias H. `softmin` is that input's softmin, and `mean` is the mean over the inputs.
    #[inline]
    pub fn bias_offset(self, softmin: f64, mean: f64) -> f64 {
        let update = |softmin: f64| self.entropy.update(softmin, self.epsilon);
        if self.is_debiased && self.entropy.kl_rho().is_none() {
            update(softmin) - update(mean)
        } else {
            update(softmin - mean)
        }
    }

    /// Returns the potential f for which the barycenter's weight at a support point is `exp((H − f) / ε)`,
    /// where H is the barycenter's own bias. `mean` is the mean of the inputs' softmins there.
    #[inline]
    pub fn barycenter_potential(self, mean: f64) -> f64 {
        if self.is_debiased { self.entropy.update(mean, self.epsilon) } else { mean }
    }
}

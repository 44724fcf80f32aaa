//! Chooses the marginals of a repaired plan. They satisfy the penalties' constraints, have equal total mass
//! on both sides, and are close to the marginals that are optimal for the current potentials.

use crate::model::{Constraint, Side};
use crate::numeric::statistics::dot;
use crate::plan::Iterate;

/// Two total masses whose relative difference is at most this are equal up to rounding.
const EQUAL_MASSES: f64 = 4.0 * f64::EPSILON;
/// When the certificate seeks a translation `(f + t, g − t)` that gives both sides equal total mass, the
/// factor by which `t` grows until the difference between the totals changes sign.
const GROWTH: f64 = 4.0;
/// When the certificate seeks a translation `(f + t, g − t)` that gives both sides equal total mass, the most
/// values of `t` tried to bracket it.
const MAX_GROWTHS: usize = 64;

/// The marginals to which the certificate fits the iterate's plan, to make it feasible for the upper bound on
/// the value.
pub(super) struct Targets {
    /// For each side and point, the marginal that the certificate's feasible plan must have.
    pub masses: [Vec<f64>; 2],
    /// The penalties' terms of the duality gap at the marginals chosen for the certificate's feasible plan,
    /// in cost units.
    pub gap: f64,
}

impl Targets {
    /// Chooses the marginals of the certificate's feasible plan: those that each side would have after an
    /// exact Sinkhorn update. If the two totals differ and a side is unbalanced, they are interpolated
    /// towards the marginals after a translation `(f + t, g − t)`, which changes the mass where the penalties
    /// charge least for it.
    pub fn new(sides: &[Constraint; 2], iterate: &Iterate) -> Self {
        let ratios_at = |translation: f64| {
            Side::BOTH.map(|side| {
                sides[side].map(|i, entropy| {
                    let softmin = iterate.softmins[side][i] + side.pick(translation, -translation);
                    let (low, high) = entropy.ratio_bounds();
                    let ratio = if low == high {
                        low
                    } else {
                        entropy.log_updated_ratio(softmin, iterate.epsilon).exp()
                    };
                    if sides[side].weights[i] > 0.0 { ratio.clamp(low, high) } else { 0.0 }
                })
            })
        };
        let totals = |ratios: &[Vec<f64>; 2]| Side::BOTH.map(|side| dot(&ratios[side], &sides[side].weights));
        let mut ratios = ratios_at(0.0);
        let [mass_a, mass_b] = totals(&ratios);
        let mut excess = mass_a - mass_b;
        let is_fixed = sides.iter().all(|side| side.penalty.at(0).ratio_bounds() == (1.0, 1.0));
        if !is_fixed && excess.abs() > EQUAL_MASSES * mass_a {
            let mut translation = iterate.epsilon * excess / mass_a.max(mass_b);
            for _ in 0..MAX_GROWTHS {
                let translated = ratios_at(translation);
                let [mass_a, mass_b] = totals(&translated);
                if (mass_a - mass_b) / excess <= 0.0 {
                    let share = excess / (excess - (mass_a - mass_b));
                    for (ratio, &translated) in ratios.iter_mut().flatten().zip(translated.iter().flatten()) {
                        let (low, high) = (ratio.min(translated), ratio.max(translated));
                        *ratio = (*ratio + share * (translated - *ratio)).max(low).min(high);
                    }
                    break;
                }
                (ratios, excess, translation) = (translated, mass_a - mass_b, GROWTH * translation);
                if excess.abs() <= EQUAL_MASSES * mass_a {
                    break;
                }
            }
        }
        let gap = |side: Side| {
            let own = &sides[side];
            let term = |i: usize| own.penalty.at(i).duality_gap(iterate.potentials[side][i], ratios[side][i]);
            own.support().map(|i| own.weights[i] * term(i)).sum::<f64>()
        };
        Self {
            gap: gap(Side::A) + gap(Side::B),
            masses: Side::BOTH
                .map(|side| ratios[side].iter().zip(&sides[side].weights).map(|(p, w)| p * w).collect()),
        }
    }
}

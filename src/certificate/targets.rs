//! Marginals for a repaired plan: allowed by the penalties, of one total mass, and near what the potentials ask for.

use crate::model::{Constraint, Side};
use crate::numeric::statistics::dot;
use crate::plan::Iterate;

/// Total masses this close, relatively, are equal but for rounding.
const EQUAL_MASSES: f64 = 4.0 * f64::EPSILON;
/// The translation grows by this factor, at most this many times, until the heavier side is the lighter.
const GROWTH: f64 = 4.0;
const MAX_GROWTHS: usize = 64;

pub(super) struct Targets {
    pub masses: [Vec<f64>; 2],
    /// The penalties' terms of the duality gap at these marginals.
    pub gap: f64,
}

impl Targets {
    /// Each side's marginal after an exact update. To make their totals agree, they are blended with those after a
    /// translation of the potentials, which moves mass where the penalties mind it least.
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

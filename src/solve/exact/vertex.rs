//! A balanced plan that a specialised solver has found, with the bounds that prove it optimal.
//!
//! With f the c-transform of g, the dual `Σ α f + Σ β g` is a lower bound. It is under the plan's cost by
//!
//! ```text
//! Σ π_ij (C_ij − f_i − g_j)  +  Σ (π₁ − α) f  +  Σ (π₂ − β) g
//! ```
//!
//! Each term of that is about 0, so summing them loses far fewer digits than subtracting the two values would.

use crate::model::Side;
use crate::numeric::statistics::dot;
use crate::plan::PlanEntry;

/// A reduced cost and a marginal are off by at most this share of the sizes of their terms.
const TERM_ROUNDING: f64 = 4.0 * f64::EPSILON;

/// The relative error in f64 of a sum over so many points.
pub(super) fn sum_rounding(points: usize) -> f64 {
    f64::EPSILON * (16.0 + (points as f64).sqrt())
}

/// An optimal plan of a balanced problem, with fewer than N + M pairs.
pub struct Vertex {
    /// The pairs that have mass.
    pub entries: Vec<PlanEntry>,
    /// f and g, whose means under the weights are equal.
    pub potentials: [Vec<f64>; 2],
    /// The plan's cost.
    pub value: f64,
    pub(crate) value_bounds: (f64, f64),
    /// The larger of the two sides' Σ|marginal − weight| / Σ weight.
    pub(crate) residual: f64,
}

/// A plan, and a potential of b that is said to prove it optimal.
pub(super) struct Claim<'a> {
    pub weights: [&'a [f64]; 2],
    pub entries: Vec<PlanEntry>,
    /// The cost of each entry.
    pub costs: Vec<f64>,
    pub potential_b: Vec<f64>,
}

impl Claim<'_> {
    /// The plan, if its bounds are within `max_gap` of each other, relatively. `transform` gives the c-transform of a potential of b.
    #[inline(always)]
    pub fn certify(self, max_gap: f64, mut transform: impl FnMut(&[f64]) -> Vec<f64>) -> Option<Vertex> {
        let Self { weights, entries, costs, potential_b: mut g } = self;
        let (mut value, mut size, mut errors) = (0.0, 0.0, weights.map(<[f64]>::to_vec));
        for (entry, cost) in entries.iter().zip(&costs) {
            (value, size) = (value + entry.mass * cost, size + entry.mass * cost.abs());
            errors[Side::A][entry.row] -= entry.mass;
            errors[Side::B][entry.column] -= entry.mass;
        }
        errors.iter_mut().flatten().for_each(|error| *error = error.abs());
        let (mass, rounding) = (weights[Side::B].iter().sum::<f64>(), sum_rounding(entries.len()) * size);
        let residual = errors.iter().map(|own| own.iter().sum::<f64>() / mass).fold(0.0, f64::max);

        let level = dot(weights[Side::B], &g) / mass;
        g.iter_mut().for_each(|g| *g -= level);
        // Between near copies the value is too small for the rounding of any potential but 0, which then proves it.
        for _ in 0..2 {
            let mut f = transform(&g);
            let slack = |(entry, cost): (&PlanEntry, &f64)| {
                let (f, g) = (f[entry.row], g[entry.column]);
                entry.mass * (cost - g - f + TERM_ROUNDING * (f.abs() + g.abs()))
            };
            let worth = |errors: &[f64], potential: &[f64]| -> f64 {
                errors.iter().zip(potential).map(|(error, own)| error * own.abs()).sum()
            };
            let missed = worth(&errors[Side::A], &f) + worth(&errors[Side::B], &g) + rounding;
            let value_bounds =
                (value - entries.iter().zip(&costs).map(slack).sum::<f64>() - missed, value + missed);
            if value.is_finite()
                && value_bounds.1 - value_bounds.0 <= max_gap * value.abs()
                && residual <= max_gap
            {
                let shift = dot(weights[Side::A], &f) / (2.0 * mass);
                f.iter_mut().for_each(|f| *f -= shift);
                g.iter_mut().for_each(|g| *g += shift);
                return Some(Vertex { entries, potentials: [f, g], value, value_bounds, residual });
            }
            g.fill(0.0);
        }
        None
    }
}

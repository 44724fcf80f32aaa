//! Certifies, by weak duality, a balanced plan that a specialised solver has found.
//!
//! With `f` the c-transform of `g`, the dual objective `Σ α f + Σ β g` is a lower bound on the optimal cost.
//! The plan's cost exceeds it by
//!
//! ```text
//! Σ π_ij (C_ij − f_i − g_j)  +  Σ (π₁ − α) f  +  Σ (π₂ − β) g
//! ```
//!
//! Every term of this gap is nearly 0, so summing them loses far less precision than subtracting the two
//! objectives would.

use crate::model::Side;
use crate::numeric::statistics::dot;
use crate::plan::PlanEntry;

/// A bound on the rounding error of a reduced cost `C_ij − f_i − g_j`, as a fraction of `|f_i| + |g_j|`.
const TERM_ROUNDING: f64 = 4.0 * f64::EPSILON;

/// Returns the relative f64 rounding error allowed for a sum with one term for each of `points` points.
pub(super) fn sum_rounding(points: usize) -> f64 {
    f64::EPSILON * (16.0 + (points as f64).sqrt())
}

/// An optimal plan of a balanced problem. It is a vertex of the transport polytope, so it has fewer than N +
/// M entries.
pub struct Vertex {
    /// The plan's non-zero entries, each a pair of points with the mass moved between them.
    pub entries: Vec<PlanEntry>,
    /// The dual potentials `f` and `g`, shifted so that their weighted means are equal.
    pub potentials: [Vec<f64>; 2],
    /// The plan's transport cost, `Σ π_ij C_ij`.
    pub value: f64,
    /// Lower and upper bounds on the optimal cost, which allow for rounding error.
    pub(crate) value_bounds: (f64, f64),
    /// The plan's marginal residual: the larger of the two sides' Σ|marginal − weight| / Σ weight.
    pub(crate) residual: f64,
}

/// A balanced plan that is not yet certified, with the potential of b that should prove it optimal.
pub(super) struct ProposedPlan<'a> {
    pub weights: [&'a [f64]; 2],
    pub entries: Vec<PlanEntry>,
    /// The cost `C_ij` of each pair in `entries`.
    pub costs: Vec<f64>,
    pub potential_b: Vec<f64>,
}

impl ProposedPlan<'_> {
    /// Bounds the optimal cost by weak duality, and returns the plan if the relative gap between the bounds
    /// and the marginal residual are both at most `max_gap`. `transform` must return the c-transform
    /// `min_j (C_ij − g_j)` of a potential `g` of b.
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
        // The second attempt uses `g = 0`. Between nearly identical measures the value is smaller than the
        // rounding error of any other potential, and the zero potential certifies it.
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

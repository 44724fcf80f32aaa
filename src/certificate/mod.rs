//! Verifies an iterate. `audit.rs` measures the kernels' error in its marginals, and the rest bounds the true value by weak
//! duality.
//!
//! The dual objective D(f, g) is a lower bound, and the objective of any plan π′ an upper one. With π the plan of the
//! potentials, the difference between the two is a sum of terms that are not negative, so it does not cancel:
//!
//! ```text
//! objective(π′) − D(f, g) = ε KL(π′ | π) + Σ_i α_i gap(f_i, π′₁ᵢ / α_i) + Σ_j β_j gap(g_j, π′₂ⱼ / β_j)
//! ```
//!
//! where `gap` is [`Entropy::duality_gap`](crate::model::Entropy::duality_gap). Under soft penalties π′ = π often
//! does, and under a ceiling alone so does π scaled down to it (`clipping.rs`). Otherwise π is *repaired*: its rows and columns are scaled down to fit `targets.rs`, and what each point then
//! lacks, its *deficit*, is added on a few pairs by `routing.rs`. `by_passes.rs` does that to a plan that is never
//! stored, and `by_pairs.rs`, more tightly, to a list of its pairs.

mod audit;
mod by_pairs;
mod by_passes;
mod clipping;
mod routing;
mod targets;
mod verdict;

pub(crate) use verdict::{Audited, next_target};

use self::targets::Targets;
use crate::device::Device;
use crate::error::Result;
use crate::model::{Constraint, Geometry, Problem, Side};
use crate::ops::pair_list::{PairList, PairSearch};
use crate::ops::{Accuracy, Prepared, Uploaded};
use crate::plan::Iterate;

/// The bounds must be within this many times the tolerance of each other, relatively.
const GAP_OVER_TOLERANCE: f64 = 10.0;
/// A value under this share of the mass times ε and the mean cost is nearly 0, and may have no relative accuracy.
const NEAR_ZERO: f64 = 0.01;
/// Bounds within this many f64 roundings of the mass times ε, or times 1 if that is less, can get no closer.
const ZERO_ROUNDINGS: f64 = 1e3;
/// Roundings in one term of the dual, besides those that grow with the length of a sum.
const ROUNDINGS_PER_TERM: f64 = 16.0;

/// Where the true value lies, relative to the dual value that was computed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Certificate {
    /// The most that rounding and skipped pairs can have moved the dual.
    dual_error: f64,
    /// The relative error of a sum over the points.
    rounding: f64,
    gap: Gap,
    /// What the distance between the bounds is relative to.
    scale: f64,
    /// Under hard constraints, the least and the most mass of the plan that gives the upper bound.
    pub feasible_mass: (f64, f64),
}

/// How far a plan's objective is above the dual.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Gap {
    /// A bound on that. It is infinite if no feasible plan was found.
    bound: f64,
    /// What the stopping test takes. In place of an infinite bound it takes the price of a long way round the forbidden pairs.
    tested: f64,
}

impl Gap {
    fn of(bound: f64) -> Self {
        let bound = if bound.is_nan() { f64::INFINITY } else { bound.max(0.0) };
        Self { bound, tested: bound }
    }

    /// The one that passes the test, and of two that do, the one with a bound.
    fn better(self, other: Self, allowed: f64) -> Self {
        let rank = |gap: Self| (gap.tested.max(allowed), gap.bound);
        if rank(other) < rank(self) { other } else { self }
    }
}

/// How far apart the bounds on a value of this size may be.
pub(crate) fn allowed_width(scale: f64, tolerance: f64) -> f64 {
    // Relative to either bound, and not just to the value between them.
    scale / (1.0 + 1.0 / (GAP_OVER_TOLERANCE * tolerance))
}

impl Certificate {
    /// The bounds around `value`, which is the dual plus `constant`. Each is infinite if there is none.
    pub fn bounds(&self, value: f64, constant: f64) -> (f64, f64) {
        let error = self.dual_error + self.rounding * constant.abs();
        if (value + error).is_finite() {
            (value - error, value + error + self.gap.bound)
        } else {
            (f64::NEG_INFINITY, f64::INFINITY)
        }
    }

    /// The distance between the bounds over what the tolerance allows. The value is certified if it is at most 1.
    pub fn excess(&self, tolerance: f64) -> f64 {
        ((2.0 * self.dual_error + self.gap.tested) / allowed_width(self.scale, tolerance)).min(f64::MAX)
    }

    /// The same for the problem in which the plan must have the given mass, where the one that was solved paid `price`
    /// for each unit that it moved. `dual` is that one's, with no constant.
    ///
    /// `dual + price · mass` is a lower bound. The objective is convex and 0 at the empty plan, constants aside, so a
    /// feasible plan that is scaled down to the mass costs at most that share of its own objective.
    pub fn at_mass(self, mass: f64, price: f64, dual: f64) -> Self {
        let (least, most) = self.feasible_mass;
        let scaled = |gap: f64| {
            if least < mass * (1.0 - self.rounding) {
                return f64::INFINITY;
            }
            let excess = |heavier: f64| mass / heavier * (dual + gap) - dual;
            excess(least).max(excess(most)).max(0.0)
        };
        Self {
            dual_error: self.dual_error + self.rounding * (price * mass).abs(),
            gap: Gap { bound: scaled(self.gap.bound), tested: scaled(self.gap.tested) },
            feasible_mass: (mass, mass),
            ..self
        }
    }

    /// Whether rounding alone keeps the bounds too far apart.
    pub fn is_out_of_reach(&self, tolerance: f64) -> bool {
        Self { gap: Gap::of(0.0), ..*self }.excess(tolerance) > 1.0
    }

    /// The same with a floor under its scale, as the last resort for a value that is nearly 0.
    pub fn near_zero(self, problem: &Problem, accuracy: Accuracy, mass: f64) -> Self {
        let of_costs = NEAR_ZERO * accuracy.epsilon.min(problem.mean_cost());
        let of_rounding = ZERO_ROUNDINGS * f64::EPSILON * accuracy.epsilon.min(1.0)
            / allowed_width(1.0, accuracy.tolerance);
        Self { scale: self.scale.max(mass * of_costs.max(of_rounding)), ..self }
    }
}

/// How much work a certificate is worth.
#[derive(Clone, Copy)]
pub(crate) enum Effort<'a> {
    /// The solve has not converged: two passes on its own device at most.
    Least,
    /// Passes in f64 where f32 would not do, and a list of pairs where some are forbidden.
    Usual,
    /// Also a list of pairs where passes fall short.
    Most,
    /// The solve has a list, which left out no more than the truncation tolerance.
    On(&'a PairList),
}

/// An iterate, and how far its softmins can be trusted.
struct Evidence<'a> {
    pub problem: &'a Problem,
    pub sides: &'a [Constraint; 2],
    pub iterate: &'a Iterate,
    /// For each point, the most that rounding has moved the log of its marginal.
    pub rounding: &'a [Vec<f64>; 2],
    /// The share of each marginal that its pass may have left out.
    pub truncation_tolerance: f64,
    /// Whether both sides are one measure with one potential.
    pub symmetric: bool,
    /// The part of the value that is not in the dual of `sides`.
    pub constant: f64,
    pub device: &'a Device,
    pub prepared: &'a Prepared,
    pub operators: &'a Uploaded,
    pub accuracy: Accuracy,
}

impl Evidence<'_> {
    /// It stops at the first plan that meets the tolerance.
    pub fn certify(&self, effort: Effort) -> Result<Certificate> {
        let points = self.sides[0].len().min(self.sides[1].len());
        let marginals = Side::both_at_once(points, |side| self.iterate.marginal(self.sides, side));
        let (dual_error, scale) = (self.dual_error(&marginals[Side::A]), self.scale(&marginals[Side::A]));
        let width = allowed_width(scale, self.accuracy.tolerance);
        // Where rounding leaves no room, the gap is still kept as small as the rounding.
        let allowed = (width - 2.0 * dual_error).max(dual_error.min(width));
        let mut gap = Gap::of(
            Side::both_at_once(points, |side| self.unrepaired_gap(side, &marginals[side])).iter().sum(),
        );
        let mut feasible_mass = self.mass_range(&marginals[Side::A]);
        if gap.bound == f64::INFINITY
            && let Some(clipped) = self.clipped(&marginals).filter(|clipped| clipped.0.bound <= allowed)
        {
            (gap, feasible_mass) = clipped;
        }
        if gap.bound > allowed {
            let repair = Repair {
                evidence: self,
                targets: Targets::new(self.sides, self.iterate),
                marginals,
                allowed,
            };
            let unrepaired = gap;
            gap = gap.better(repair.gap(effort)?, allowed);
            if gap != unrepaired || gap.bound == f64::INFINITY {
                let mass = repair.targets.masses[Side::A].iter().sum();
                feasible_mass = (mass, mass);
            }
        }
        Ok(Certificate { dual_error, rounding: self.sum_rounding(), gap, scale, feasible_mass })
    }

    /// The least and the most that the plan's mass can be.
    fn mass_range(&self, marginal_a: &[f64]) -> (f64, f64) {
        marginal_a.iter().enumerate().fold((0.0, 0.0), |(least, most), (i, mass)| {
            let rounding = self.rounding_at(Side::A, i);
            (least + mass * (1.0 - rounding), most + mass * (1.0 + 2.0 * (rounding + self.log_skipped())))
        })
    }

    /// The value, or its part that depends on where the mass goes if that is smaller. The rest is the entropy of a
    /// product plan, which at large masses would hide any error.
    fn scale(&self, marginal_a: &[f64]) -> f64 {
        let (mass, epsilon) = (marginal_a.iter().sum::<f64>(), self.iterate.epsilon);
        let (dual, [mass_a, mass_b]) =
            (self.iterate.dual(self.sides, mass), self.sides.each_ref().map(Constraint::mass));
        let log_density = if mass > 0.0 { mass.ln() - mass_a.ln() - mass_b.ln() } else { 0.0 };
        let value = dual + self.constant;
        if mass == 0.0 {
            value.abs()
        } else {
            value.abs().min((dual + epsilon * mass * (1.0 - log_density)).abs())
        }
    }

    fn dual_error(&self, marginal_a: &[f64]) -> f64 {
        let (Iterate { epsilon, potentials, .. }, skipped) = (self.iterate, self.log_skipped());
        let top = |side: Side| {
            self.sides[side].support().map(|i| potentials[side][i]).fold(f64::NEG_INFINITY, f64::max)
        };
        if self.problem.infinite_from.is_some_and(|big_m| top(Side::A) + top(Side::B) > big_m / 2.0) {
            // These potentials would pay a big-M cost that is solved as ∞, so their dual is not that of the true costs.
            return f64::INFINITY;
        }
        // Past an error of 1, the bound is that of a potential lowered by the error.
        let growth = |error: f64| error.min(1.0).exp_m1() + (error - 1.0).max(0.0);
        let rows = marginal_a.iter().zip(&self.rounding[Side::A]).filter(|row| *row.0 > 0.0);
        let mass_error: f64 = rows.map(|(mass, rounding)| mass * growth(rounding + skipped)).sum();

        let size = |side: Side| {
            let own = &self.sides[side];
            own.support()
                .map(|i| own.weights[i] * own.penalty.at(i).dual(potentials[side][i]).abs())
                .sum::<f64>()
        };
        let terms = size(Side::A) + size(Side::B) + epsilon * marginal_a.iter().sum::<f64>();
        epsilon * mass_error + self.sum_rounding() * terms
    }

    /// The relative error in f64 of a sum over the points, of terms that may be sums over the coordinates.
    fn sum_rounding(&self) -> f64 {
        let dimension =
            if let Geometry::Clouds { points, .. } = &self.problem.geometry { points[0].ncols() } else { 0 };
        f64::EPSILON
            * (ROUNDINGS_PER_TERM + ((dimension + self.sides[0].len() + self.sides[1].len()) as f64).sqrt())
    }

    /// The most that skipped pairs add to the log of a marginal.
    fn log_skipped(&self) -> f64 {
        -(-self.truncation_tolerance).ln_1p()
    }

    /// The rounding of a point's log marginal. Where that is over 1, f64 cannot hold the potential either, which then
    /// stands for the one within its rounding that has about this marginal.
    fn rounding_at(&self, side: Side, i: usize) -> f64 {
        self.rounding[side][i].min(1.0)
    }

    /// One side's terms for π′ = π. They are convex in the marginal, so largest at an end of its range of error.
    fn unrepaired_gap(&self, side: Side, marginal: &[f64]) -> f64 {
        let (own, skipped, mut total) = (&self.sides[side], self.log_skipped(), 0.0);
        for i in own.support() {
            let (ratio, rounding) = (marginal[i] / own.weights[i], self.rounding_at(side, i));
            let ratios = [-rounding, rounding + skipped].map(|log_error| ratio * log_error.exp());
            let [low, high] = own.penalty.at(i).duality_gaps(self.iterate.potentials[side][i], ratios);
            total += own.weights[i] * low.max(high);
            if total == f64::INFINITY {
                break;
            }
        }
        total
    }
}

/// The search for a plan near π that has the targets for marginals.
struct Repair<'a> {
    evidence: &'a Evidence<'a>,
    targets: Targets,
    /// Those of π.
    marginals: [Vec<f64>; 2],
    /// A gap that is small enough.
    allowed: f64,
}

impl Repair<'_> {
    fn gap(&self, effort: Effort) -> Result<Gap> {
        let Evidence { problem, symmetric, .. } = *self.evidence;
        match effort {
            Effort::On(pairs) => Ok(self.by_pairs(pairs)),
            Effort::Least => self.by_passes(false),
            Effort::Usual | Effort::Most if problem.forbids_pairs() && !symmetric => {
                self.list()?.map_or_else(|| self.by_passes(true), |pairs| Ok(self.by_pairs(&pairs)))
            }
            Effort::Usual => self.by_passes(true),
            Effort::Most => {
                let gap = self.by_passes(true)?;
                let pairs = if gap.tested > self.allowed { self.list()? } else { None };
                Ok(pairs.map_or(gap, |pairs| gap.better(self.by_pairs(&pairs), self.allowed)))
            }
        }
    }

    /// The pairs of π, if they are few enough.
    fn list(&self) -> Result<Option<PairList>> {
        let Evidence { problem, sides, iterate, operators, .. } = *self.evidence;
        let search =
            PairSearch::new(problem, self.evidence.device.meter(), iterate.epsilon, self.listed_truncation());
        let biases = iterate.biases(sides);
        if search.estimate(&sides[Side::A].weights, &biases[Side::B]) > search.max_pairs {
            return Ok(None);
        }
        Ok(search.run(&**operators, &biases)?.ok())
    }

    /// The most of π that a list leaves out: the solve's own truncation, or if it has none, a rounding.
    fn listed_truncation(&self) -> f64 {
        self.evidence.truncation_tolerance.max(self.evidence.operators.roundoff())
    }

    /// How far the plan's parts, the transport cost among them, are from adding up to the value because its marginals
    /// miss the targets. A repair can be cheap while that is large, if a few pairs of high cost have the wrong mass.
    fn mismatch(&self, marginals: &[Vec<f64>; 2]) -> f64 {
        let (potentials, targets) = (&self.evidence.iterate.potentials, &self.targets.masses);
        let term = |side: Side| {
            let points = || self.evidence.sides[side].support();
            let mass = points().map(|i| targets[side][i]).sum::<f64>().max(f64::MIN_POSITIVE);
            let centre: f64 = points().map(|i| targets[side][i] / mass * potentials[side][i]).sum();
            points()
                .map(|i| (potentials[side][i] - centre) * (marginals[side][i] - targets[side][i]))
                .sum::<f64>()
        };
        (term(Side::A) + term(Side::B)).abs()
    }
}

//! Verifies an iterate. `audit.rs` measures the kernels' rounding error in its marginals, and the other files
//! bound the optimal value by weak duality.
//!
//! The dual objective `D(f, g)` is a lower bound, and the primal objective of any plan π′ is an upper bound.
//! With π the plan of the potentials, the duality gap is a sum of non-negative terms, so it is computed
//! without cancellation:
//!
//! ```text
//! objective(π′) − D(f, g) = ε KL(π′ | π) + Σ_i α_i gap(f_i, π′₁ᵢ / α_i) + Σ_j β_j gap(g_j, π′₂ⱼ / β_j)
//! ```
//!
//! where `gap` is [`Entropy::duality_gap`](crate::model::Entropy::duality_gap). Under soft penalties, π′ = π
//! is often close enough. If the marginals have only upper limits, so is π scaled down to them
//! (`clipping.rs`).
//!
//! Otherwise π is *repaired*. Its rows and columns are scaled down to fit target marginals (`targets.rs`).
//! The mass that each point then lacks, its *deficit*, is added on a few pairs (`routing.rs`). `by_passes.rs`
//! repairs a plan that is never stored, and `by_pairs.rs` repairs a list of its pairs, which gives a tighter
//! bound.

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

/// A value is certified when the relative distance between its lower and upper bounds is at most this many
/// times the tolerance.
const GAP_OVER_TOLERANCE: f64 = 10.0;
/// After a solve stalls, its bounds are judged relative to at least this fraction of
/// `mass · min(ε, mean cost)`, because a value nearer 0 may not attain relative accuracy.
const NEAR_ZERO: f64 = 0.01;
/// After a solve stalls, bounds on the value are accepted if they are within this many f64 roundings of
/// `mass · min(ε, 1)` of each other. They cannot be expected to come closer.
const ZERO_ROUNDINGS: f64 = 1e3;
/// The number of f64 roundings allowed for one term of the dual objective, in addition to those that grow
/// with the length of a sum.
const ROUNDINGS_PER_TERM: f64 = 16.0;

/// Lower and upper bounds on the optimal value, stored as offsets from the computed dual objective.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Certificate {
    /// A bound on the error of the computed dual objective from rounding and from the pairs that passes
    /// skipped, in cost units.
    dual_error: f64,
    /// The relative f64 rounding error of a sum over the points.
    rounding: f64,
    gap: Gap,
    /// The magnitude, in cost units, by which the distance between the bounds is divided to make it relative.
    scale: f64,
    /// Lower and upper bounds on the total mass of the feasible plan that gives the upper bound on the value.
    /// Partial transport compares them with the mass that it must move.
    pub feasible_mass: (f64, f64),
}

/// A duality gap: a plan's primal objective minus the dual objective, in cost units.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Gap {
    /// A rigorous upper bound on the duality gap. It is infinite if no feasible plan was found.
    bound: f64,
    /// The duality gap that the stopping test uses, often equal to `bound`. Where forbidden pairs make
    /// `bound` infinite, this is a finite estimate, which charges leftover mass the cost of a long detour
    /// through allowed pairs. If the plan had to be made feasible, it is also at least the error that the
    /// wrong marginals cause in the reported terms ([`Repair::mismatch`]).
    tested: f64,
}

impl Gap {
    /// Returns a gap with this rigorous bound. NaN becomes infinity, and a negative bound becomes 0.
    fn of(bound: f64) -> Self {
        let bound = if bound.is_nan() { f64::INFINITY } else { bound.max(0.0) };
        Self { bound, tested: bound }
    }

    /// Returns the duality gap with the smaller `tested` value (the one that the stopping test uses) or, if
    /// both are within `allowed`, the gap with the smaller rigorous `bound`.
    fn better(self, other: Self, allowed: f64) -> Self {
        let rank = |gap: Self| (gap.tested.max(allowed), gap.bound);
        if rank(other) < rank(self) { other } else { self }
    }
}

/// Returns the largest distance between the lower and upper bounds that certifies a value of magnitude
/// `scale` at this `tolerance`.
pub(crate) fn allowed_width(scale: f64, tolerance: f64) -> f64 {
    // This is slightly less than `GAP_OVER_TOLERANCE · tolerance · scale`, so that the relative gap holds
    // against either bound, and not only against the value between them.
    scale / (1.0 + 1.0 / (GAP_OVER_TOLERANCE * tolerance))
}

impl Certificate {
    /// Returns the lower and upper bounds on the optimal value, given the computed `value`, which is the dual
    /// objective plus `constant`. A bound that could not be established is infinite.
    pub fn bounds(&self, value: f64, constant: f64) -> (f64, f64) {
        let error = self.dual_error + self.rounding * constant.abs();
        if (value + error).is_finite() {
            (value - error, value + error + self.gap.bound)
        } else {
            (f64::NEG_INFINITY, f64::INFINITY)
        }
    }

    /// Returns the distance between the bounds divided by the distance that `tolerance` allows. The value is
    /// certified if this ratio is at most 1.
    pub fn excess(&self, tolerance: f64) -> f64 {
        ((2.0 * self.dual_error + self.gap.tested) / allowed_width(self.scale, tolerance)).min(f64::MAX)
    }

    /// Converts this certificate into one for partial transport, where the plan must have the given total
    /// `mass`. The problem that was solved instead subtracted the Lagrange multiplier `price` per unit of
    /// mass moved, and `dual` is its dual objective without the constant term.
    ///
    /// `dual + price · mass` is a lower bound. The objective is convex and, constants aside, 0 at the empty
    /// plan. So scaling a feasible plan down to `mass` by a factor `t` gives at most `t` times its objective,
    /// which is the upper bound.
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

    /// Returns whether the dual's own error makes the bounds too wide for `tolerance`, even with a duality
    /// gap of 0.
    pub fn is_out_of_reach(&self, tolerance: f64) -> bool {
        Self { gap: Gap::of(0.0), ..*self }.excess(tolerance) > 1.0
    }

    /// Returns this certificate with a floor on its `scale`, which makes the test on the bounds absolute
    /// instead of relative. It is used after a solve stalls, as the last resort for a value that is nearly 0.
    /// `mass` is the plan's total mass.
    pub fn with_scale_floor(self, problem: &Problem, accuracy: Accuracy, mass: f64) -> Self {
        let of_costs = NEAR_ZERO * accuracy.epsilon.min(problem.mean_cost());
        let of_rounding = ZERO_ROUNDINGS * f64::EPSILON * accuracy.epsilon.min(1.0)
            / allowed_width(1.0, accuracy.tolerance);
        Self { scale: self.scale.max(mass * of_costs.max(of_rounding)), ..self }
    }
}

/// How much work to spend on finding a feasible plan for a certificate's upper bound.
#[derive(Clone, Copy)]
pub(crate) enum Effort<'a> {
    /// Spend at most two passes on making the plan feasible for the upper bound, on the solve's own device
    /// and in its precision. For a solve that missed its residual or was cancelled.
    Least,
    /// Make the plan feasible for the upper bound by passes, in high precision if f32 is too coarse. If some
    /// pairs are forbidden and the problem is not symmetric, use a list of the plan's pairs where it fits.
    Usual,
    /// Make the plan feasible for the upper bound as [`Effort::Usual`] does, and if passes leave the duality
    /// gap too large, try again on a list of the plan's pairs.
    Most,
    /// Make the plan feasible for the upper bound on a list of its pairs that Newton's method already has.
    /// The list must omit no more mass than the truncation tolerance.
    On(&'a PairList),
}

/// Everything that a certificate is computed from: a problem, an iterate, and the error bounds of the
/// iterate's softmins.
struct CertificateInputs<'a> {
    pub problem: &'a Problem,
    pub sides: &'a [Constraint; 2],
    pub iterate: &'a Iterate,
    /// For each side and point, a bound on the rounding error of its log marginal.
    pub rounding: &'a [Vec<f64>; 2],
    /// The fraction of each point's marginal that the pass which computed it may have left out.
    pub truncation_tolerance: f64,
    /// Whether both sides are the same measure, with the same potential.
    pub symmetric: bool,
    /// The constant to add to the dual objective of `sides` to get the problem's value.
    pub constant: f64,
    pub device: &'a Device,
    pub prepared: &'a Prepared,
    pub operators: &'a Uploaded,
    pub accuracy: Accuracy,
}

impl CertificateInputs<'_> {
    /// Computes the certificate. For the upper bound it tries the iterate's own plan, then (if that is
    /// infeasible) the plan scaled down to its marginals' upper limits, then a plan refitted to feasible
    /// marginals. It stops at the first whose duality gap meets the tolerance.
    pub fn certify(&self, effort: Effort) -> Result<Certificate> {
        let points = self.sides[0].len().min(self.sides[1].len());
        let marginals = Side::map_parallel(points, |side| self.iterate.marginal(self.sides, side));
        let (dual_error, scale) = (self.dual_error(&marginals[Side::A]), self.scale(&marginals[Side::A]));
        let width = allowed_width(scale, self.accuracy.tolerance);
        // The duality gap may use what the dual's error leaves of `width`, the allowed distance between the
        // bounds. If little or nothing is left, aim for a gap no larger than that error.
        let allowed = (width - 2.0 * dual_error).max(dual_error.min(width));
        let mut gap = Gap::of(
            Side::map_parallel(points, |side| self.unrepaired_gap(side, &marginals[side])).iter().sum(),
        );
        let mut feasible_mass = self.mass_range(&marginals[Side::A]);
        if gap.bound == f64::INFINITY
            && let Some(clipped) = self.clipped(&marginals).filter(|clipped| clipped.0.bound <= allowed)
        {
            (gap, feasible_mass) = clipped;
        }
        if gap.bound > allowed {
            let repair =
                Repair { inputs: self, targets: Targets::new(self.sides, self.iterate), marginals, allowed };
            let unrepaired = gap;
            gap = gap.better(repair.gap(effort)?, allowed);
            if gap != unrepaired || gap.bound == f64::INFINITY {
                let mass = repair.targets.masses[Side::A].iter().sum();
                feasible_mass = (mass, mass);
            }
        }
        Ok(Certificate { dual_error, rounding: self.sum_rounding(), gap, scale, feasible_mass })
    }

    /// Returns lower and upper bounds on the total mass of the iterate's plan, allowing for rounding and
    /// truncation.
    fn mass_range(&self, marginal_a: &[f64]) -> (f64, f64) {
        marginal_a.iter().enumerate().fold((0.0, 0.0), |(least, most), (i, mass)| {
            let rounding = self.rounding_at(Side::A, i);
            (least + mass * (1.0 - rounding), most + mass * (1.0 + 2.0 * (rounding + self.log_skipped())))
        })
    }

    /// Returns the magnitude to which the distance between the value's bounds is relative: that of the value
    /// or, if smaller, of the part of it that depends on where the mass goes. The other part is the entropy
    /// of a product plan, which at large masses would hide any error.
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

    /// Returns a bound on the error of the computed dual objective, from rounding and from the pairs that
    /// passes skipped.
    fn dual_error(&self, marginal_a: &[f64]) -> f64 {
        let (Iterate { epsilon, potentials, .. }, skipped) = (self.iterate, self.log_skipped());
        let top = |side: Side| {
            self.sides[side].support().map(|i| potentials[side][i]).fold(f64::NEG_INFINITY, f64::max)
        };
        if self.problem.infinite_from.is_some_and(|big_m| top(Side::A) + top(Side::B) > big_m / 2.0) {
            // Some pair's `f + g` may approach a big-M cost that the solve replaced by ∞. The dual of these
            // potentials may then not be a lower bound for the true, finite costs.
            return f64::INFINITY;
        }
        // The relative error of a mass whose log is off by `error`. Past an error of 1 it grows only
        // linearly, because the dual is then bounded at a potential lowered by the excess error.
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

    /// Returns the relative f64 rounding error of a sum over the points, whose terms may themselves be sums
    /// over the coordinates.
    fn sum_rounding(&self) -> f64 {
        let dimension =
            if let Geometry::Clouds { points, .. } = &self.problem.geometry { points[0].ncols() } else { 0 };
        f64::EPSILON
            * (ROUNDINGS_PER_TERM + ((dimension + self.sides[0].len() + self.sides[1].len()) as f64).sqrt())
    }

    /// Returns the most that the pairs skipped by a pass can add to the log of a marginal:
    /// `−log(1 − truncation_tolerance)`.
    fn log_skipped(&self) -> f64 {
        -(-self.truncation_tolerance).ln_1p()
    }

    /// Returns the bound on the rounding error of a point's log marginal, capped at 1. A larger error means
    /// that f64 cannot represent the potential accurately either. The stored potential then stands for one,
    /// within its rounding error, that gives about the computed marginal.
    fn rounding_at(&self, side: Side, i: usize) -> f64 {
        self.rounding[side][i].min(1.0)
    }

    /// Returns one side's penalty terms of the duality gap for the iterate's own plan. Each term is convex in
    /// the marginal, so its maximum is at an end of the marginal's error interval.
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

/// The certificate's search for a feasible plan, close to the iterate's plan π, whose marginals equal
/// `targets`. Its objective is the upper bound on the value.
struct Repair<'a> {
    inputs: &'a CertificateInputs<'a>,
    targets: Targets,
    /// The marginals of the iterate's plan before it is made feasible, indexed by side.
    marginals: [Vec<f64>; 2],
    /// The largest duality gap that meets the tolerance, in cost units. The search for a feasible plan stops
    /// at one whose gap is within it.
    allowed: f64,
}

impl Repair<'_> {
    /// Returns the duality gap of the best feasible plan found near the iterate's with this much `effort`.
    fn gap(&self, effort: Effort) -> Result<Gap> {
        let CertificateInputs { problem, symmetric, .. } = *self.inputs;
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

    /// Lists the pairs that hold the mass of the iterate's plan. Returns `None` if there are too many to
    /// store.
    fn list(&self) -> Result<Option<PairList>> {
        let CertificateInputs { problem, sides, iterate, operators, .. } = *self.inputs;
        let search =
            PairSearch::new(problem, self.inputs.device.meter(), iterate.epsilon, self.listed_truncation());
        let biases = iterate.biases(sides);
        if search.estimate(&sides[Side::A].weights, &biases[Side::B]) > search.max_pairs {
            return Ok(None);
        }
        Ok(search.run(&**operators, &biases)?.ok())
    }

    /// Returns the fraction of the plan's mass that a list of pairs may omit: the solve's truncation
    /// tolerance, or the kernels' roundoff if that is larger.
    fn listed_truncation(&self) -> f64 {
        self.inputs.truncation_tolerance.max(self.inputs.operators.roundoff())
    }

    /// Returns `|Σ (potential − its mean) · (marginal − target)|` over both sides. This is the amount by
    /// which the plan's reported terms, such as the transport cost, fail to add up to the value because its
    /// marginals miss the targets, which are those of the certificate's feasible plan. It can be large even
    /// when the duality gap is small, if a few pairs of high cost have the wrong mass.
    fn mismatch(&self, marginals: &[Vec<f64>; 2]) -> f64 {
        let (potentials, targets) = (&self.inputs.iterate.potentials, &self.targets.masses);
        let term = |side: Side| {
            let points = || self.inputs.sides[side].support();
            let mass = points().map(|i| targets[side][i]).sum::<f64>().max(f64::MIN_POSITIVE);
            let centre: f64 = points().map(|i| targets[side][i] / mass * potentials[side][i]).sum();
            points()
                .map(|i| (potentials[side][i] - centre) * (marginals[side][i] - targets[side][i]))
                .sum::<f64>()
        };
        (term(Side::A) + term(Side::B)).abs()
    }
}

//! Repairs a plan that is never stored. Two passes measure its marginals once it is scaled down, each within its
//! rounding and truncation, so each deficit is known to lie in a range.

use super::routing::{Routing, RoutingPrices, added_entropy};
use super::{Evidence, Gap, Repair};
use crate::device::Device;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::statistics::weighted_sum;
use crate::ops::{Accuracy, Pass, Uploaded};

/// The shares of the allowed gap that the passes' rounding, and their truncation, may take.
const ROUNDING_SHARE: f64 = 0.3;
const TRUNCATION_SHARE: f64 = 0.15;
/// An exponent is rounded at most this many times at the size of its terms, on its way through a precise pass.
const WIDE_ROUNDINGS: f64 = 8.0;
/// About −log of the share of the mass that the passes leave in doubt, for estimating the entropy of moving it.
const LOG_DOUBT: f64 = 15.0;

/// The passes that measure the scaled plan.
struct Passes<'a> {
    operators: &'a Uploaded,
    /// For each point, the most that their rounding moves the log of its marginal.
    rounding: &'a [Vec<f64>; 2],
    truncation_tolerance: f64,
}

/// The logs of the least and of the most that each point's marginal can be.
type LogRanges = Vec<(f64, f64)>;

impl Repair<'_> {
    /// With `may_upload`, the passes are more precise if f32's rounding would take too much of the gap: a GPU's own
    /// if those suffice, and else the CPU's in f64.
    pub(super) fn by_passes(&self, may_upload: bool) -> Result<Gap> {
        let Evidence { prepared, device, operators, rounding, accuracy, symmetric, .. } = *self.evidence;
        let own = Passes { operators, rounding, truncation_tolerance: self.evidence.truncation_tolerance };
        if symmetric {
            return self.on_diagonal(&own);
        }
        let (prices, epsilon) = (self.prices(false), self.evidence.iterate.epsilon);
        // The price of an error in each marginal, relative to it.
        let price_of = |error: &dyn Fn(Side, usize) -> f64| -> f64 {
            let side_price = |side: Side| {
                let price = |(i, price): (usize, &f64)| error(side, i) * (price + LOG_DOUBT * epsilon / 2.0);
                let prices: Vec<f64> = prices.of_points[side].iter().enumerate().map(price).collect();
                weighted_sum(&self.targets.masses[side], &prices)
            };
            side_price(Side::A) + side_price(Side::B)
        };
        let needed = (TRUNCATION_SHARE * self.allowed / price_of(&|_, _| 1.0)).max(f64::EPSILON);
        let is_too_coarse = operators.roundoff() > f64::EPSILON
            && price_of(&|side, i| 2.0 * self.evidence.rounding_at(side, i)) > ROUNDING_SHARE * self.allowed;
        if !may_upload {
            self.by(&own, &prices)
        } else if is_too_coarse {
            let finer = Accuracy { tolerance: needed, ..accuracy };
            let on_gpu = device.upload_precise(prepared, finer)?.map(|operators| {
                // These kernels round once for each coordinate of a cost, and once for each term of a sum.
                let (shape, spacing) = (operators.strategy.shape, 2.0 * operators.roundoff());
                let exponent_error = (WIDE_ROUNDINGS + shape.dimension.unwrap_or(0) as f64) * spacing;
                let sum_error = Device::PRECISE_SUM_ERROR + shape.lens[0].max(shape.lens[1]) as f64 * spacing;
                let rounding = self.wide_rounding(&prices, exponent_error, sum_error);
                (operators, rounding)
            });
            let suffices = |(_, rounding): &(_, [Vec<f64>; 2])| {
                price_of(&|side, i| 2.0 * rounding[side][i].min(1.0)) <= ROUNDING_SHARE * self.allowed
            };
            let (operators, rounding) = match on_gpu.filter(suffices) {
                Some(on_gpu) => on_gpu,
                None => (
                    device.in_f64().upload(prepared, finer)?,
                    self.wide_rounding(&prices, WIDE_ROUNDINGS * f64::EPSILON, 0.0),
                ),
            };
            let truncation_tolerance =
                if operators.strategy.truncates() { needed.min(accuracy.tolerance) } else { 0.0 };
            self.by(&Passes { operators: &operators, rounding: &rounding, truncation_tolerance }, &prices)
        } else {
            self.by(&Passes { truncation_tolerance: own.truncation_tolerance.min(needed), ..own }, &prices)
        }
    }

    /// The rounding of each log marginal in a pass whose sums are off by `sum_error`, and whose exponents by
    /// `exponent_error` times the sizes of their terms: a row's own, and the other side's on average.
    fn wide_rounding(&self, prices: &RoutingPrices, exponent_error: f64, sum_error: f64) -> [Vec<f64>; 2] {
        let (Evidence { sides, iterate, .. }, targets) = (self.evidence, &self.targets.masses);
        let sizes = Side::BOTH.map(|side| {
            let size = |i: usize| {
                (2.0 * iterate.potentials[side][i].abs() + prices.of_points[side][i]) / iterate.epsilon
                    + sides[side].log_weights[i].abs()
            };
            (0..sides[side].len()).map(size).collect::<Vec<_>>()
        });
        Side::BOTH.map(|side| {
            let other = side.other();
            let mean = weighted_sum(&targets[other], &sizes[other]) / targets[other].iter().sum::<f64>();
            sizes[side].iter().map(|size| exponent_error * (1.0 + size + mean) + sum_error).collect()
        })
    }

    fn by(&self, passes: &Passes, prices: &RoutingPrices) -> Result<Gap> {
        let log_columns = self.log_fit(Side::B, &self.unscaled_ranges(Side::B));
        let rows = self.measure(passes, Side::A, &log_columns)?;
        let log_rows = self.log_fit(Side::A, &rows);
        let columns = self.measure(passes, Side::B, &log_rows)?;

        let (known_a, doubt_a) = self.deficits(Side::A, &rows, &log_rows);
        let (known_b, doubt_b) = self.deficits(Side::B, &columns, &log_columns);
        let base =
            self.targets.gap + self.scaling_gap(Side::A, &log_rows) + self.scaling_gap(Side::B, &log_columns);
        let mismatch = self.mismatch(&self.marginals);
        Ok(self.route([known_a, known_b], |Routing { mut deficits, gap }| {
            deficits
                .iter_mut()
                .flatten()
                .zip(doubt_a.iter().chain(&doubt_b))
                .for_each(|(left, doubt)| *left += doubt);
            let gap = self.with_product(base + gap, &deficits, prices);
            Gap { tested: gap.tested.max(mismatch), ..gap }
        }))
    }

    /// A symmetric plan that is scaled alike on both sides has equal deficits, which each point sends to itself.
    fn on_diagonal(&self, passes: &Passes) -> Result<Gap> {
        let mut unscaled = self.unscaled_ranges(Side::B);
        let log_scales = self.log_fit(Side::B, &unscaled);
        let base = self.targets.gap + 2.0 * self.scaling_gap(Side::A, &log_scales);
        let gap = |marginals: &LogRanges| {
            let (known, doubt) = self.deficits(Side::A, marginals, &log_scales);
            let entropy = |i: usize| added_entropy(self.log_mass_of(i, i, 0.0), known[i] + doubt[i]);
            Gap::of(
                base + self.evidence.iterate.epsilon
                    * self.evidence.sides[Side::A].support().map(entropy).sum::<f64>(),
            )
        };
        // No row loses more than the column that is scaled most, which often spares the pass.
        let least_scale = log_scales.iter().copied().fold(0.0, f64::min);
        unscaled.iter_mut().for_each(|(least, _)| *least += least_scale);
        match gap(&unscaled) {
            rough if rough.bound <= self.allowed => Ok(rough),
            _ => Ok(gap(&self.measure(passes, Side::A, &log_scales)?)),
        }
    }

    fn ranges(&self, side: Side, softmins: &[f64], rounding: &[f64], truncation_tolerance: f64) -> LogRanges {
        let (iterate, own) = (self.evidence.iterate, &self.evidence.sides[side]);
        let skipped = -(-truncation_tolerance).ln_1p();
        let range = |i: usize| {
            if own.weights[i] == 0.0 {
                return (f64::NEG_INFINITY, f64::NEG_INFINITY);
            }
            let log = own.log_weights[i] + (iterate.potentials[side][i] - softmins[i]) / iterate.epsilon;
            (log - rounding[i].min(1.0), log + rounding[i].min(1.0) + skipped)
        };
        (0..own.len()).map(range).collect()
    }

    fn unscaled_ranges(&self, side: Side) -> LogRanges {
        let Evidence { iterate, rounding, truncation_tolerance, .. } = *self.evidence;
        self.ranges(side, &iterate.softmins[side], &rounding[side], truncation_tolerance)
    }

    /// The marginal of `side` once the other side's points are scaled.
    fn measure(&self, passes: &Passes, side: Side, log_scales: &[f64]) -> Result<LogRanges> {
        let Passes { operators, rounding, truncation_tolerance } = *passes;
        let (iterate, other) = (self.evidence.iterate, side.other());
        let mut bias = iterate.bias(self.evidence.sides, other);
        bias.iter_mut().zip(log_scales).for_each(|(bias, log_scale)| *bias += iterate.epsilon * log_scale);
        let softmins =
            operators.softmin(Pass { side, epsilon: iterate.epsilon, bias: &bias, truncation_tolerance })?;
        Ok(self.ranges(side, &softmins, &rounding[side], truncation_tolerance))
    }

    /// The log of the factor, at most 1, that surely takes each marginal under its target.
    fn log_fit(&self, side: Side, marginals: &LogRanges) -> Vec<f64> {
        // `min` takes 0/0 to a factor of 1.
        self.targets.masses[side]
            .iter()
            .zip(marginals)
            .map(|(target, range)| (target.ln() - range.1).min(0.0))
            .collect()
    }

    /// What each point surely lacks after its own scaling, and how much more it may lack.
    fn deficits(&self, side: Side, marginals: &LogRanges, log_scales: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let deficit = |((target, (least, most)), log_scale): ((&f64, &(f64, f64)), &f64)| {
            let [known, possible] = [most, least].map(|log| (target - (log + log_scale).exp()).max(0.0));
            (known, possible - known)
        };
        self.targets.masses[side].iter().zip(marginals).zip(log_scales).map(deficit).unzip()
    }

    /// One side's part of ε KL(uπv | π), which is at most ε Σ π (1 − uv)² ≤ 2ε Σ π ((1 − u)² + (1 − v)²).
    fn scaling_gap(&self, side: Side, log_scales: &[f64]) -> f64 {
        let skipped = self.evidence.log_skipped();
        let term = |(i, log_scale): (usize, &f64)| {
            self.marginals[side][i]
                * (self.evidence.rounding_at(side, i) + skipped).exp()
                * log_scale.exp_m1().powi(2)
        };
        2.0 * self.evidence.iterate.epsilon * log_scales.iter().enumerate().map(term).sum::<f64>()
    }
}

//! Makes a plan feasible, for the upper bound, without storing it. This is a variant of the rounding step of
//! Altschuler, Weed and Rigollet (2017):
//!
//! ```text
//! π′ = diag(u) π diag(v) + (a plan between the remaining deficits),   with u, v ≤ 1
//! ```
//!
//! The factors `v` and then `u` scale each marginal down to at most its target. Two passes measure the scaled
//! marginals, up to their rounding and truncation error, so each deficit is known to lie in an interval.

use super::routing::{Routing, RoutingPrices, added_entropy};
use super::{CertificateInputs, Gap, Repair};
use crate::device::Device;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::statistics::weighted_sum;
use crate::ops::{Accuracy, Pass, Uploaded};

/// The fraction of the allowed duality gap that rounding error may use up, in the certificate's passes that
/// measure a rescaled plan's marginals. Past it, they run in higher precision.
const ROUNDING_FRACTION: f64 = 0.3;
/// The fraction of the allowed duality gap that skipped pairs may use up, in the certificate's passes that
/// measure a rescaled plan's marginals.
const TRUNCATION_FRACTION: f64 = 0.15;
/// The most times that a high-precision pass rounds an exponent, each time relative to the size of the
/// exponent's terms.
const PRECISE_PASS_ROUNDINGS: f64 = 8.0;
/// A rough value of `−log(fraction of the mass that the passes leave uncertain)`. The certificate uses it to
/// estimate the entropy cost of moving that mass, when it chooses its passes' accuracy.
const LOG_UNCERTAINTY: f64 = 15.0;

/// The operators with which the certificate measures a plan's marginals after scaling its rows or columns
/// down, and their accuracy.
struct MeasuringPasses<'a> {
    operators: &'a Uploaded,
    /// For each side and point, a bound on the error that these passes' rounding causes in its log marginal.
    rounding: &'a [Vec<f64>; 2],
    truncation_tolerance: f64,
}

/// For each point, a lower and an upper bound on the log of its marginal.
type LogRanges = Vec<(f64, f64)>;

impl Repair<'_> {
    /// Returns the duality gap of a feasible plan made by scaling the iterate's plan down and adding the mass
    /// that its points then lack, which takes at most two passes.
    ///
    /// If `may_upload` is true and f32 rounding would use up too much of the allowed gap, the geometry is
    /// uploaded again for more precise passes: the GPU's if they are accurate enough, and otherwise the CPU's
    /// in f64.
    pub(super) fn by_passes(&self, may_upload: bool) -> Result<Gap> {
        let CertificateInputs { prepared, device, operators, rounding, accuracy, symmetric, .. } =
            *self.inputs;
        let own =
            MeasuringPasses { operators, rounding, truncation_tolerance: self.inputs.truncation_tolerance };
        if symmetric {
            return self.on_diagonal(&own);
        }
        let (prices, epsilon) = (self.prices(false), self.inputs.iterate.epsilon);
        // The duality gap, in cost units, caused by a relative error of `error(side, i)` in each marginal.
        let price_of = |error: &dyn Fn(Side, usize) -> f64| -> f64 {
            let side_price = |side: Side| {
                let price =
                    |(i, price): (usize, &f64)| error(side, i) * (price + LOG_UNCERTAINTY * epsilon / 2.0);
                let prices: Vec<f64> = prices.per_point[side].iter().enumerate().map(price).collect();
                weighted_sum(&self.targets.masses[side], &prices)
            };
            side_price(Side::A) + side_price(Side::B)
        };
        let needed = (TRUNCATION_FRACTION * self.allowed / price_of(&|_, _| 1.0)).max(f64::EPSILON);
        let is_too_coarse = operators.roundoff() > f64::EPSILON
            && price_of(&|side, i| 2.0 * self.inputs.rounding_at(side, i)) > ROUNDING_FRACTION * self.allowed;
        if !may_upload {
            self.scale_and_route(&own, &prices)
        } else if is_too_coarse {
            let finer = Accuracy { tolerance: needed, ..accuracy };
            let on_gpu = device.upload_precise(prepared, finer)?.map(|operators| {
                // The GPU's precise kernels round once for each coordinate of a cost, and once for each term
                // of a sum.
                let (shape, spacing) = (operators.strategy.shape, 2.0 * operators.roundoff());
                let exponent_error = (PRECISE_PASS_ROUNDINGS + shape.dimension.unwrap_or(0) as f64) * spacing;
                let sum_error = Device::PRECISE_SUM_ERROR + shape.lens[0].max(shape.lens[1]) as f64 * spacing;
                let rounding = self.precise_pass_rounding(&prices, exponent_error, sum_error);
                (operators, rounding)
            });
            let suffices = |(_, rounding): &(_, [Vec<f64>; 2])| {
                price_of(&|side, i| 2.0 * rounding[side][i].min(1.0)) <= ROUNDING_FRACTION * self.allowed
            };
            let (operators, rounding) = match on_gpu.filter(suffices) {
                Some(on_gpu) => on_gpu,
                None => (
                    device.in_f64().upload(prepared, finer)?,
                    self.precise_pass_rounding(&prices, PRECISE_PASS_ROUNDINGS * f64::EPSILON, 0.0),
                ),
            };
            let truncation_tolerance =
                if operators.strategy.truncates() { needed.min(accuracy.tolerance) } else { 0.0 };
            self.scale_and_route(
                &MeasuringPasses { operators: &operators, rounding: &rounding, truncation_tolerance },
                &prices,
            )
        } else {
            self.scale_and_route(
                &MeasuringPasses { truncation_tolerance: own.truncation_tolerance.min(needed), ..own },
                &prices,
            )
        }
    }

    /// Returns, for each side and point, a bound on the rounding error of its log marginal in a
    /// high-precision pass. The pass's sums have the relative error `sum_error`. Its exponents have the error
    /// `exponent_error` times the size of their terms: the row's own, plus the mean over the other side.
    fn precise_pass_rounding(
        &self,
        prices: &RoutingPrices,
        exponent_error: f64,
        sum_error: f64,
    ) -> [Vec<f64>; 2] {
        let (CertificateInputs { sides, iterate, .. }, targets) = (self.inputs, &self.targets.masses);
        let sizes = Side::BOTH.map(|side| {
            let size = |i: usize| {
                (2.0 * iterate.potentials[side][i].abs() + prices.per_point[side][i]) / iterate.epsilon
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

    /// Scales the plan's columns and then its rows down to at most their feasible marginals, adds the mass
    /// that the points then lack, and returns the duality gap of the resulting plan.
    fn scale_and_route(&self, passes: &MeasuringPasses, prices: &RoutingPrices) -> Result<Gap> {
        let log_columns = self.log_scale_factors(Side::B, &self.unscaled_ranges(Side::B));
        let rows = self.measure(passes, Side::A, &log_columns)?;
        let log_rows = self.log_scale_factors(Side::A, &rows);
        let columns = self.measure(passes, Side::B, &log_rows)?;

        let (known_a, uncertain_a) = self.deficits(Side::A, &rows, &log_rows);
        let (known_b, uncertain_b) = self.deficits(Side::B, &columns, &log_columns);
        let base =
            self.targets.gap + self.scaling_gap(Side::A, &log_rows) + self.scaling_gap(Side::B, &log_columns);
        let mismatch = self.mismatch(&self.marginals);
        Ok(self.route([known_a, known_b], |Routing { mut deficits, gap }| {
            deficits
                .iter_mut()
                .flatten()
                .zip(uncertain_a.iter().chain(&uncertain_b))
                .for_each(|(left, uncertain)| *left += uncertain);
            let gap = self.with_product_plan(base + gap, &deficits, prices);
            Gap { tested: gap.tested.max(mismatch), ..gap }
        }))
    }

    /// Returns the duality gap of a symmetric plan once it is made feasible. Scaling rows and columns down by
    /// the same factors leaves both sides lacking the same masses, so each point's is added to the diagonal
    /// pair `(i, i)`.
    fn on_diagonal(&self, passes: &MeasuringPasses) -> Result<Gap> {
        let mut unscaled = self.unscaled_ranges(Side::B);
        let log_scales = self.log_scale_factors(Side::B, &unscaled);
        let base = self.targets.gap + 2.0 * self.scaling_gap(Side::A, &log_scales);
        let gap = |marginals: &LogRanges| {
            let (known, uncertain) = self.deficits(Side::A, marginals, &log_scales);
            let entropy = |i: usize| added_entropy(self.log_mass_of(i, i, 0.0), known[i] + uncertain[i]);
            Gap::of(
                base + self.inputs.iterate.epsilon
                    * self.inputs.sides[Side::A].support().map(entropy).sum::<f64>(),
            )
        };
        // Scaling the columns shrinks no row by more than the smallest column factor. That bound is often
        // tight enough to skip the pass that would measure the scaled marginals.
        let least_scale = log_scales.iter().copied().fold(0.0, f64::min);
        unscaled.iter_mut().for_each(|(least, _)| *least += least_scale);
        match gap(&unscaled) {
            rough if rough.bound <= self.allowed => Ok(rough),
            _ => Ok(gap(&self.measure(passes, Side::A, &log_scales)?)),
        }
    }

    /// Returns an interval for each log marginal of `side`, given the `softmins` from a pass with this
    /// `rounding` error (per point) and truncation tolerance.
    fn ranges(&self, side: Side, softmins: &[f64], rounding: &[f64], truncation_tolerance: f64) -> LogRanges {
        let (iterate, own) = (self.inputs.iterate, &self.inputs.sides[side]);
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

    /// Returns an interval for each log marginal of `side` in the iterate's own plan, with no further pass.
    fn unscaled_ranges(&self, side: Side) -> LogRanges {
        let CertificateInputs { iterate, rounding, truncation_tolerance, .. } = *self.inputs;
        self.ranges(side, &iterate.softmins[side], &rounding[side], truncation_tolerance)
    }

    /// Runs one pass, and returns an interval for each log marginal of `side` after the other side's points
    /// are scaled by `exp(log_scales)`.
    fn measure(&self, passes: &MeasuringPasses, side: Side, log_scales: &[f64]) -> Result<LogRanges> {
        let MeasuringPasses { operators, rounding, truncation_tolerance } = *passes;
        let (iterate, other) = (self.inputs.iterate, side.other());
        let mut bias = iterate.bias(self.inputs.sides, other);
        bias.iter_mut().zip(log_scales).for_each(|(bias, log_scale)| *bias += iterate.epsilon * log_scale);
        let softmins =
            operators.softmin(Pass { side, epsilon: iterate.epsilon, bias: &bias, truncation_tolerance })?;
        Ok(self.ranges(side, &softmins, &rounding[side], truncation_tolerance))
    }

    /// Returns, for each point, the log of the largest factor up to 1 that is certain to bring its marginal
    /// down to at most the one that the feasible plan must have.
    fn log_scale_factors(&self, side: Side, marginals: &LogRanges) -> Vec<f64> {
        // Where the target and the marginal are both 0 the difference of logs is NaN, which `min` turns into
        // 0, a factor of 1.
        self.targets.masses[side]
            .iter()
            .zip(marginals)
            .map(|(target, range)| (target.ln() - range.1).min(0.0))
            .collect()
    }

    /// Returns two masses for each point after it is scaled by `exp(log_scales)`: how far it certainly falls
    /// short of its feasible marginal, and how much further it may fall short within the error of
    /// `marginals`.
    fn deficits(&self, side: Side, marginals: &LogRanges, log_scales: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let deficit = |((target, (least, most)), log_scale): ((&f64, &(f64, f64)), &f64)| {
            let [known, possible] = [most, least].map(|log| (target - (log + log_scale).exp()).max(0.0));
            (known, possible - known)
        };
        self.targets.masses[side].iter().zip(marginals).zip(log_scales).map(deficit).unzip()
    }

    /// Returns one side's term in the bound on the KL cost of scaling the rows by `u` and the columns by `v`:
    /// `ε KL(uπv | π) ≤ ε Σ π (1 − uv)² ≤ 2ε Σ π ((1 − u)² + (1 − v)²)`.
    fn scaling_gap(&self, side: Side, log_scales: &[f64]) -> f64 {
        let skipped = self.inputs.log_skipped();
        let term = |(i, log_scale): (usize, &f64)| {
            self.marginals[side][i]
                * (self.inputs.rounding_at(side, i) + skipped).exp()
                * log_scale.exp_m1().powi(2)
        };
        2.0 * self.inputs.iterate.epsilon * log_scales.iter().enumerate().map(term).sum::<f64>()
    }
}

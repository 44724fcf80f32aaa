//! Deterministic sums, quantiles and samples of f64 vectors.

/// Returns the median of the finite `values` (the upper one for an even count), or 0 if none is finite.
pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.retain(|value| value.is_finite());
    match values.len() {
        0 => 0.0,
        len => *values.select_nth_unstable_by(len / 2, f64::total_cmp).1,
    }
}

/// Returns the smallest of `values` at which the cumulative weight, in ascending order of value, reaches
/// `total`. `total` is an absolute weight, not a fraction. If it exceeds the sum of `weights`, the result is
/// the largest value with a positive weight. The result is 0 if `total ≤ 0` or no weight is positive.
pub(crate) fn weighted_quantile(values: &[f64], weights: &[f64], total: f64) -> f64 {
    let mut points: Vec<_> = values.iter().zip(weights).filter(|point| *point.1 > 0.0).collect();
    points.sort_unstable_by(|x, y| x.0.total_cmp(y.0));
    let (mut sum, mut quantile) = (0.0, 0.0);
    for (&value, weight) in points {
        if sum < total {
            (sum, quantile) = (sum + weight, value);
        }
    }
    quantile
}

/// Returns a systematic sample of at most `count` points, as `(index, weight that the point represents)`.
///
/// If at most `count` weights are positive, the sample is exactly those points. Otherwise it takes evenly
/// spaced quantiles of the cumulative weight, so a point with at least `1 / count` of the total is always
/// included, and points of weight 0 have no effect.
pub(crate) fn systematic_sample(weights: &[f64], count: usize) -> Vec<(usize, f64)> {
    let positive = || weights.iter().copied().enumerate().filter(|&(_, weight)| weight > 0.0);
    if positive().nth(count).is_none() {
        return positive().collect();
    }
    let spacing = weights.iter().sum::<f64>() / count as f64;
    let mut position = 0.5;
    let hits = positive().filter_map(|(i, weight)| {
        position += weight / spacing;
        (position >= 1.0).then(|| {
            let hits = position.floor();
            position -= hits;
            (i, hits * spacing)
        })
    });
    hits.collect()
}

/// Returns the sum of `values` by Kahan's compensated summation. A plain sum of N equal terms can be off by N
/// rounding errors.
pub(crate) fn compensated_sum(values: &[f64]) -> f64 {
    let add = |(sum, compensation): (f64, f64), value: &f64| {
        let next = sum + (value + compensation);
        (next, (value + compensation) - (next - sum))
    };
    values.iter().fold((0.0, 0.0), add).0
}

/// Returns `log Σ exp(term)`, computed without overflow. It is −∞ if `terms` is empty.
pub(crate) fn log_sum_exp(terms: impl Iterator<Item = f64> + Clone) -> f64 {
    let top = terms.clone().fold(f64::NEG_INFINITY, f64::max);
    if top.is_infinite() { top } else { top + terms.map(|t| (t - top).exp()).sum::<f64>().ln() }
}

/// Returns the dot product of `x` and `y`. It uses eight independent accumulators, so that the compiler can
/// vectorise the loop.
#[inline]
pub(crate) fn dot(x: &[f64], y: &[f64]) -> f64 {
    let ((x, x_rest), (y, y_rest)) = (x.as_chunks::<8>(), y.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (x, y) in x.iter().zip(y) {
        (0..8).for_each(|k| sums[k] += x[k] * y[k]);
    }
    sums.iter().sum::<f64>() + x_rest.iter().zip(y_rest).map(|(x, y)| x * y).sum::<f64>()
}

/// Returns the largest of `values`, ignoring NaN, or −∞ if there is none.
#[inline]
pub(crate) fn highest(values: &[f64]) -> f64 {
    let higher = |top: f64, &value: &f64| if value > top { value } else { top };
    // Eight independent running maxima let the compiler vectorise the loop.
    let ((chunks, rest), mut tops) = (values.as_chunks::<8>(), [f64::NEG_INFINITY; 8]);
    for chunk in chunks {
        (0..8).for_each(|k| tops[k] = higher(tops[k], &chunk[k]));
    }
    tops.iter().chain(rest).fold(f64::NEG_INFINITY, higher)
}

/// Returns `Σ mass · value`. Points of mass 0 are skipped, so their values may be infinite or NaN.
pub(crate) fn weighted_sum(masses: &[f64], values: &[f64]) -> f64 {
    masses
        .iter()
        .zip(values)
        .filter(|&(&mass, _)| mass != 0.0)
        .fold(0.0, |sum, (mass, value)| sum + mass * value)
}

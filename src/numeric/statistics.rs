//! Small deterministic summaries of long vectors.

/// The median of the finite values: 0 if there is none.
pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.retain(|value| value.is_finite());
    match values.len() {
        0 => 0.0,
        len => *values.select_nth_unstable_by(len / 2, f64::total_cmp).1,
    }
}

/// The least of the values up to which their weights add up to `total`, or the largest that has weight.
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

/// At most `count` indices that stand for `weights`, each with the weight that it stands for.
///
/// If no more than `count` weights are positive, those are the sample. Otherwise it takes the evenly
/// spaced quantiles, so heavy points are always in it and weightless ones change nothing.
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

/// Kahan's sum. A plain one of N equal terms can be off by N roundings.
pub(crate) fn compensated_sum(values: &[f64]) -> f64 {
    let add = |(sum, lost): (f64, f64), value: &f64| {
        let next = sum + (value + lost);
        (next, (value + lost) - (next - sum))
    };
    values.iter().fold((0.0, 0.0), add).0
}

/// log Σ exp, which is −∞ for an empty sum.
pub(crate) fn log_sum_exp(terms: impl Iterator<Item = f64> + Clone) -> f64 {
    let top = terms.clone().fold(f64::NEG_INFINITY, f64::max);
    if top.is_infinite() { top } else { top + terms.map(|t| (t - top).exp()).sum::<f64>().ln() }
}

/// In eight independent sums, which the compiler may then vectorise.
#[inline]
pub(crate) fn dot(x: &[f64], y: &[f64]) -> f64 {
    let ((x, x_rest), (y, y_rest)) = (x.as_chunks::<8>(), y.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (x, y) in x.iter().zip(y) {
        (0..8).for_each(|k| sums[k] += x[k] * y[k]);
    }
    sums.iter().sum::<f64>() + x_rest.iter().zip(y_rest).map(|(x, y)| x * y).sum::<f64>()
}

/// The largest value that is not NaN: −∞ if there is none.
#[inline]
pub(crate) fn highest(values: &[f64]) -> f64 {
    let higher = |top: f64, &value: &f64| if value > top { value } else { top };
    // Eight independent maxima, which the compiler may vectorise.
    let ((chunks, rest), mut tops) = (values.as_chunks::<8>(), [f64::NEG_INFINITY; 8]);
    for chunk in chunks {
        (0..8).for_each(|k| tops[k] = higher(tops[k], &chunk[k]));
    }
    tops.iter().chain(rest).fold(f64::NEG_INFINITY, higher)
}

/// Σ mass · value, to which a point with no mass adds nothing, however large its value.
pub(crate) fn weighted_sum(masses: &[f64], values: &[f64]) -> f64 {
    masses
        .iter()
        .zip(values)
        .filter(|&(&mass, _)| mass != 0.0)
        .fold(0.0, |sum, (mass, value)| sum + mass * value)
}

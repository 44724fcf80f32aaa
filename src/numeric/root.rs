//! Finds the root of an increasing scalar function by Newton's method safeguarded by bisection: the step
//! `x ← x − f(x) / f′(x)` is taken if it stays in the bracket and is at most half as long as the previous
//! step.

/// The iteration limit of the safeguarded Newton root finder: enough to bisect a bracket down to f64
/// precision even if every other step is a Newton step.
const MAX_STEPS: usize = 128;

/// Returns the root of an increasing `function` in the bracket `[low, high]`, stopping once a step is no
/// longer than `resolution`.
///
/// `function` returns its value and its derivative. It may return an infinite derivative where that is
/// unknown, which forces a bisection step.
pub(crate) fn increasing_root(
    [mut low, mut high]: [f64; 2],
    resolution: f64,
    function: impl Fn(f64) -> (f64, f64),
) -> f64 {
    let (mut x, mut last_step) = (low.midpoint(high), high - low);
    for _ in 0..MAX_STEPS {
        let (value, slope) = function(x);
        if value == 0.0 || last_step <= resolution {
            break;
        }
        *(if value < 0.0 { &mut low } else { &mut high }) = x;
        let newton = x - value / slope;
        let next =
            if slope.is_finite() && (low..=high).contains(&newton) && (newton - x).abs() <= last_step / 2.0 {
                newton
            } else {
                low.midpoint(high)
            };
        (x, last_step) = (next, (next - x).abs());
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roots_are_found_where_the_slope_vanishes_or_explodes() {
        let steep = increasing_root([-1e3, 1e3], 1e-13, |x| (x.exp() - 2.0, x.exp()));
        let flat = increasing_root([-50.0, 1e3], 1e-13, |x| {
            ((x - 3.0).clamp(-1.0, 1.0), f64::from((x - 3.0).abs() < 1.0))
        });
        assert!((steep - 2f64.ln()).abs() < 1e-12 && (flat - 3.0).abs() < 1e-12, "{steep}, {flat}");
    }
}

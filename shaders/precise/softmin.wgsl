// The extended-precision log-sum-exp kernel. For each row and each split (subset) of the columns, `results`
// holds a reference score `top` and
//
//     sum = Σ_j 2^(inverse_temperature · (score_j − top)).
//
// The reference may lag the row's maximum score by up to HEADROOM_BITS. `pairs.wgsl` has the loop.

// In the extended-precision log-sum-exp, a pair is left out if its weight is under 2^−NEGLIGIBLE_BITS times
// that of the row's reference score (roughly its running maximum).
const NEGLIGIBLE_BITS = 64.0;
// The extended-precision log-sum-exp keeps its sum relative to a reference score, which stands in for the
// running maximum. A pair whose weight is over 2^HEADROOM_BITS times the reference's becomes the new one.
const HEADROOM_BITS = 20.0;

var<private> top: Wide;
var<private> sum: Wide;

// Returns 2^x to a relative error of 2·10⁻⁹, for |x| < 100. WGSL has no extended-precision exponential, so
// this sums a Taylor series, of which only the first terms need more than f32.
fn wide_exp2(x: Wide) -> Wide {
    let whole = round(narrow(x));
    let t = times(minus(x, widened(whole)), wide(0.693147182, -1.90465430e-9));
    let s = narrow(t);
    let tail = 1.0 / 6 + s * (1.0 / 24 + s * (1.0 / 120 + s * (1.0 / 720
        + s * (1.0 / 5040 + s * (1.0 / 40320 + s / 362880)))));
    let series = plus(plus(widened(1.0), t), times(times(t, t), wide(0.5, s * tail)));
    return times(series, widened(ldexp(1.0, i32(whole))));
}

// Loads the running log-sum-exp that earlier dispatches left for one row and subset of the columns, from
// record `result` of `results`. In the first dispatch it clears it.
fn start_row(result: u32) {
    top = select(results[2u * result], widened(LOWEST), params.starts == 1u);
    sum = select(results[2u * result + 1u], widened(0.0), params.starts == 1u);
}

// Adds one column's weight to the current row's running log-sum-exp.
fn visit(column: u32, score: Wide) {
    let gap = minus(score, top);
    let bits = narrow(gap) * params.inverse_temperature_high;
    if bits > NEGLIGIBLE_BITS + HEADROOM_BITS {
        top = score;
        sum = widened(1.0);
    } else if bits > -NEGLIGIBLE_BITS {
        let is_higher = bits > HEADROOM_BITS;
        let weight = wide_exp2(times(
            select(gap, -gap, is_higher),
            wide(params.inverse_temperature_high, params.inverse_temperature_low),
        ));
        if is_higher {
            top = score;
            sum = plus(times(sum, weight), widened(1.0));
        } else {
            sum = plus(sum, weight);
        }
    }
}

fn end_row(result: u32) {
    results[2u * result] = top;
    results[2u * result + 1u] = sum;
}

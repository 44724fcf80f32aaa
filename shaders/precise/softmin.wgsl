// The log-sum-exp: each row's result is a score, and the sum of the weights relative to that score's.

// A pair this many bits under the reference score is left out. One this many above it takes its place.
const NEGLIGIBLE_BITS = 64.0;
const HEADROOM_BITS = 20.0;

var<private> top: Wide;
var<private> sum: Wide;

// 2^x to 2·10⁻⁹, for |x| under 100. WGSL has no wide exponential, and only the series' first terms need the digits.
fn wide_exp2(x: Wide) -> Wide {
    let whole = round(narrow(x));
    let t = times(minus(x, widened(whole)), wide(0.693147182, -1.90465430e-9));
    let s = narrow(t);
    let tail = 1.0 / 6 + s * (1.0 / 24 + s * (1.0 / 120 + s * (1.0 / 720 + s * (1.0 / 5040 + s * (1.0 / 40320 + s / 362880)))));
    let series = plus(plus(widened(1.0), t), times(times(t, t), wide(0.5, s * tail)));
    return times(series, widened(ldexp(1.0, i32(whole))));
}

fn start_row(result: u32) {
    top = select(results[2u * result], widened(LOWEST), params.starts == 1u);
    sum = select(results[2u * result + 1u], widened(0.0), params.starts == 1u);
}

fn visit(column: u32, score: Wide) {
    let gap = minus(score, top);
    let bits = narrow(gap) * params.inverse_temperature_high;
    if bits > NEGLIGIBLE_BITS + HEADROOM_BITS {
        top = score;
        sum = widened(1.0);
    } else if bits > -NEGLIGIBLE_BITS {
        let is_higher = bits > HEADROOM_BITS;
        let weight = wide_exp2(times(select(gap, -gap, is_higher), wide(params.inverse_temperature_high, params.inverse_temperature_low)));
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

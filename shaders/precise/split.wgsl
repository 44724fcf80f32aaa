// A wide number as the sum of two f32s, the second under a rounding of the first: double-single arithmetic, after Dekker
// and Knuth. A sum or a product is off by under 2⁻⁴⁴ of its operands' size.

alias Wide = vec2f;

// Returns x. Any driver may regroup a sum, but not across a `max`, so x is rounded as it is written before it is used.
fn settled(x: f32) -> f32 {
    return max(x, -3e38);
}

fn wide(high: f32, low: f32) -> Wide {
    let sum = settled(high + low);
    return Wide(sum, settled(low - settled(sum - high)));
}

fn narrow(x: Wide) -> f32 {
    return x.x;
}

fn plus(x: Wide, y: Wide) -> Wide {
    let sum = settled(x.x + y.x);
    let from_y = settled(sum - x.x);
    let lost = settled(x.x - settled(sum - from_y)) + settled(y.x - from_y);
    return wide(sum, settled(lost + (x.y + y.y)));
}

// The first 12 bits of x and the rest, so that a product of two parts is exact. `fma` may round twice, so it is no use.
fn parts(x: f32) -> vec2f {
    let high = bitcast<f32>(bitcast<u32>(x) & 0xfffff000u);
    return vec2f(high, settled(x - high));
}

fn times(x: Wide, y: Wide) -> Wide {
    let product = settled(x.x * y.x);
    let u = parts(x.x);
    let v = parts(y.x);
    let lost = settled(settled(settled(u.x * v.x - product) + u.x * v.y) + u.y * v.x) + u.y * v.y;
    return wide(product, settled(lost + (x.x * y.y + x.y * y.x)));
}

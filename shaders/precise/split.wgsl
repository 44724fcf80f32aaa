// The extended-precision type `Wide` of the precise kernels, for a GPU without f64: double-single
// (float-float) arithmetic, after Dekker and Knuth. A number is the unevaluated sum of two f32, of which the
// second is within the rounding error of the first. A sum or a product has an error under 2⁻⁴⁴ times its
// operands' size.

alias Wide = vec2f;

// Returns x unchanged, and acts as a barrier to reassociation. A driver may regroup a floating-point sum, but
// not across a `max`. So x is rounded as written, and the error terms of float-float arithmetic are not
// optimised to 0.
fn fenced(x: f32) -> f32 {
    return max(x, -3e38);
}

// Returns high + low as a normalised pair of f32, by Dekker's Fast2Sum, which is exact if |high| ≥ |low|.
fn wide(high: f32, low: f32) -> Wide {
    let sum = fenced(high + low);
    return Wide(sum, fenced(low - fenced(sum - high)));
}

fn narrow(x: Wide) -> f32 {
    return x.x;
}

// Returns x + y in float-float arithmetic. Knuth's 2Sum recovers the rounding error of the high parts' sum.
fn plus(x: Wide, y: Wide) -> Wide {
    let sum = fenced(x.x + y.x);
    let from_y = fenced(sum - x.x);
    let lost = fenced(x.x - fenced(sum - from_y)) + fenced(y.x - from_y);
    return wide(sum, fenced(lost + (x.y + y.y)));
}

// Splits x into its leading 12 significant bits and the remainder, so that the product of any two such parts
// is exact in f32. `fma` cannot be used to find a product's error instead, because WGSL allows it to round
// twice.
fn split_mantissa(x: f32) -> vec2f {
    let high = bitcast<f32>(bitcast<u32>(x) & 0xfffff000u);
    return vec2f(high, fenced(x - high));
}

// Returns x · y in float-float arithmetic. Dekker's product recovers the rounding error of the high parts'
// product.
fn times(x: Wide, y: Wide) -> Wide {
    let product = fenced(x.x * y.x);
    let u = split_mantissa(x.x);
    let v = split_mantissa(y.x);
    let lost = fenced(fenced(fenced(u.x * v.x - product) + u.x * v.y) + u.y * v.x) + u.y * v.y;
    return wide(product, fenced(lost + (x.x * y.y + x.y * y.x)));
}

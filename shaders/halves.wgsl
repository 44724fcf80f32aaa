// Splits each number of some panels into a high and a low half in f16, for `common/matrix_units.wgsl`. A thread takes one
// vec4 of points, or of an array's rows.

struct Params {
    vec4s: u32,
    // The coordinates of a point, and their number with the padding of zeros.
    lines: u32,
    padded_lines: u32,
    // A power of two that keeps the high halves in f16's range, and the low ones above its subnormals. With 0,
    // each row gets its own, whose inverse goes into `units`.
    scale: f32,
}

@group(0) @binding(2) var<storage, read_write> halves: array<vec2u>;
@group(0) @binding(3) var<storage, read> points: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> units: array<vec4f>;

// The power of two that takes each row's largest number to between 2¹⁴ and 2¹⁵, or as near as f32's range allows.
fn own_scales(vec4_index: u32) -> vec4f {
    var largest = vec4f(1e-30);
    for (var line = 0u; line < params.lines; line++) {
        largest = max(largest, abs(points[slot(vec4_index, params.lines) + 4u * line]));
    }
    let exponent = bitcast<vec4u>(largest) >> vec4u(23u);
    units[vec4_index] = bitcast<vec4f>((exponent - 14u) << vec4u(23u));
    return bitcast<vec4f>((268u - exponent) << vec4u(23u));
}

fn packed(x: vec4f) -> vec2u {
    return vec2u(pack2x16float(x.xy), pack2x16float(x.zw));
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    var scale = vec4f(params.scale);
    if params.scale == 0.0 && id.x < params.vec4s {
        scale = own_scales(id.x);
    }
    for (var line = 0u; line < select(0u, params.lines, id.x < params.vec4s); line++) {
        let x = scale * points[slot(id.x, params.lines) + 4u * line];
        // Rounded to 11 bits by hand, as a compiler may take a conversion there and back for no change.
        let high = bitcast<vec4f>((bitcast<vec4u>(x) + 0x1000u) & vec4u(0xffffe000u));
        let at = slot(id.x, 2u * params.padded_lines) + 4u * line;
        halves[at] = packed(high);
        halves[at + 4u * params.padded_lines] = packed(x - high);
    }
    finish(thread);
}

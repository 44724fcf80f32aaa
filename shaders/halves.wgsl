// The kernel that prepares an operand for matrix units (`common/matrix_units.wgsl`). It scales each f32 and
// splits it into two f16, so that scale · x ≈ high + low to 22 bits. One thread converts all the coordinates
// of four points, or four rows of an array.

struct Params {
    vec4s: u32,
    // The number of coordinates per point.
    lines: u32,
    // The number of coordinates per point in the f16 output, padded with zeros to a multiple of the size of
    // the fragments that matrix units multiply.
    padded_lines: u32,
    // The power of two that multiplies each number before it is split into a high and a low f16. It keeps the
    // high parts within f16's range, and the low parts above its subnormals. If it is 0, each row gets its
    // own scale, whose reciprocal is written to `units`.
    scale: f32,
}

@group(0) @binding(2) var<storage, read_write> halves: array<vec2u>;
@group(0) @binding(3) var<storage, read> points: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> units: array<vec4f>;

// Returns, for each of four rows about to be converted to f16, the power of two that scales its largest
// magnitude into [2¹⁴, 2¹⁵), or as near as f32's range allows. It writes the reciprocals to `units`.
fn row_scales(vec4_index: u32) -> vec4f {
    var largest = vec4f(1e-30);
    for (var line = 0u; line < params.lines; line++) {
        largest = max(largest, abs(points[panel_offset(vec4_index, params.lines) + 4u * line]));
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
        scale = row_scales(id.x);
    }
    for (var line = 0u; line < select(0u, params.lines, id.x < params.vec4s); line++) {
        let x = scale * points[panel_offset(id.x, params.lines) + 4u * line];
        // Round to f16's 11 significant bits with integer operations, because a compiler may optimise away a
        // conversion to f16 and back.
        let high = bitcast<vec4f>((bitcast<vec4u>(x) + 0x1000u) & vec4u(0xffffe000u));
        let at = panel_offset(id.x, 2u * params.padded_lines) + 4u * line;
        halves[at] = packed(high);
        halves[at + 4u * params.padded_lines] = packed(x - high);
    }
    finish(thread);
}

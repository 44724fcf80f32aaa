// The softmin under the squared distance in up to four dimensions, at one multiply-add per dimension, one more, an
// exp2 and an addition for each pair.
//
// A thread takes a band. With c its first row, u = x − c and v = y − c,
//
//     bias − |x − y|² = (bias − |v|²) + 2u·v − |u|².
//
// The first term is shared by the 16 rows, and the last leaves the sum. u is small when the points are in spatial order,
// so little is lost to rounding; the host checks that. The sum is relative to a bound on each row's top that is known
// beforehand, so nothing is rescaled. An iteration has one from its last softmin. Otherwise a first walk finds it.

// Returns x, as no score is under LOWEST. Any driver may regroup a sum, but not across a `max`, so the terms of x are
// added to each other before they meet any other. Terms of the size of the bias then cancel before small ones are added.
fn grouped(x: vec4f) -> vec4f {
    return max(x, vec4f(LOWEST));
}

// 2u, and for the axes that there are not, nothing.
var<private> u$r_$a: vec4f;
var<private> centre: vec4f;
// The first row's bound. It leaves the shared term, so that what follows is rounded at a small size.
var<private> level: f32;
// Minus the sharpness times each bound's excess over that.
var<private> shift$r: vec4f;

fn raise_tops(column: vec4f, column_bias: f32) {
    let v = column - centre;
    var shared_term = column_bias;
    shared_term = fma(-v[$k], v[$k], shared_term);
    { var t = fma(u$r_0, v.xxxx, vec4f(shared_term)); if DIMENSION > 1u { t = fma(u$r_1, v.yyyy, t); } if DIMENSION > 2u { t = fma(u$r_2, v.zzzz, t); } if DIMENSION > 3u { t = fma(u$r_3, v.wwww, t); } shift$r = max(shift$r, t); }
}

fn add_column(column: vec4f, column_bias: f32) {
    let v = column - centre;
    var shared_term = column_bias;
    shared_term = fma(-v[$k], v[$k], shared_term);
    shared_term = grouped(vec4f(shared_term - level)).x;
    { var t = fma(u$r_0, v.xxxx, vec4f(shared_term)); if DIMENSION > 1u { t = fma(u$r_1, v.yyyy, t); } if DIMENSION > 2u { t = fma(u$r_2, v.zzzz, t); } if DIMENSION > 3u { t = fma(u$r_3, v.wwww, t); } sum$r += exp2(fma(t, vec4f(sharpness), shift$r)); }
}

// Four columns, one in each column of the matrix.
fn column_quad(at: u32) -> mat4x4f {
    var lines = mat4x4f();
    lines[$k] = columns[at + 4u * $ku];
    return transpose(lines);
}

fn squared_radius$r() -> vec4f { return 0.25 * (u$r_0 * u$r_0 + u$r_1 * u$r_1 + u$r_2 * u$r_2 + u$r_3 * u$r_3); }

fn reduce(quad: u32, split: u32) {
    let first = slot(quad, DIMENSION);
    let origin$k = rows[first + 4u * $ku].x;
    var origin = mat4x4f();
    origin[$k] = vec4f(origin$k);
    centre = transpose(origin)[0];
    u$r_$k = 2.0 * (rows[first + 4u * $ku + $ru] - origin$k);

    let state = state_of(quad);
    if state.knows_top == 1u {
        shift$r = state.drift - bias[params.softmin_offset + quad + $ru] + squared_radius$r();
    } else {
        shift$r = vec4f(LOWEST);
        start_walk(quad, split);
        while has_strip() {
            let strip = next_strip();
            let at = slot(2u * strip, DIMENSION);
            let bias_at = params.window.bias_offset + 2u * strip;
            { let y = column_quad(at + $hu); let b = bias[bias_at + $hu]; raise_tops(y[0], b.x); raise_tops(y[1], b.y); raise_tops(y[2], b.z); raise_tops(y[3], b.w); }
        }
    }
    // A split that has only columns with no mass adds 0, and must not set the top of the merge.
    let is_reached = shift0.x > UNREACHABLE;
    level = select(0.0, shift0.x, is_reached);
    // A bound is raised by its own rounding, so that no exponent is positive.
    let margin$r = 2.4e-7 * (abs(shift$r) + abs(level));
    shift$r = select(vec4f(0.0), -sharpness * (grouped(shift$r - level) + margin$r), is_reached);

    start_walk(quad, split);
    while has_strip() {
        let strip = next_strip();
        let at = slot(2u * strip, DIMENSION);
        let bias_at = params.window.bias_offset + 2u * strip;
        { let y = column_quad(at + $hu); let b = bias[bias_at + $hu]; add_column(y[0], b.x); add_column(y[1], b.y); add_column(y[2], b.z); add_column(y[3], b.w); }
    }
    // The sum takes up what the top loses to rounding.
    let excess$r = grouped(-shift$r / sharpness - squared_radius$r());
    top$r = select(vec4f(LOWEST), grouped(level + excess$r), is_reached);
    sum$r *= exp2(clamp(sharpness * (excess$r - grouped(top$r - level)), vec4f(-1.0), vec4f(1.0)));
}

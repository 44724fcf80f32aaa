// The softmin under the squared distance in up to four dimensions, at one multiply-add per dimension, one more, an
// exp2 and an addition for each pair.
//
// A thread takes a row tile. With c its first row, u = x − c and v = y − c,
//
//     bias − |x − y|² = (bias − |v|²) + 2u·v − |u|².
//
// The first term is shared by the 16 rows, and the last leaves the sum. u is small when the points are in spatial
// order, so little is lost to rounding; the host checks that. The sum is relative to a bound on each row's top that is
// known beforehand, so nothing is rescaled. An iteration has one from its last softmin. Otherwise a first walk finds
// it.

// Returns x, as no score is under LOWEST. Any driver may regroup a sum, but not across a `max`, so the terms of x are
// added to each other before they meet any other. Terms of the size of the bias then cancel before small ones are
// added.
fn grouped(x: vec4f) -> vec4f {
    return max(x, vec4f(LOWEST));
}

// 2u for each vec4 of rows.
var<private> doubled_offsets: array<Coordinates, THREAD_VEC4S>;
var<private> centre: vec4f;
// The first row's bound. It leaves the shared term, so that what follows is rounded at a small size.
var<private> level: f32;
// Each row's bound on its top, and later minus the inverse temperature times that bound's excess over `level`.
var<private> shift: array<vec4f, THREAD_VEC4S>;

// bias − |v|²
fn shared_term_of(v: vec4f, column_bias: f32) -> f32 {
    var shared_term = column_bias;
    for (var k = 0u; k < DIMENSION; k++) {
        shared_term = fma(-v[k], v[k], shared_term);
    }
    return shared_term;
}

// shared_term + 2u·v, for one vec4 of rows.
fn with_cross_term(shared_term: f32, doubled_offset: Coordinates, v: vec4f) -> vec4f {
    var total = vec4f(shared_term);
    for (var k = 0u; k < DIMENSION; k++) {
        total = fma(doubled_offset[k], vec4f(v[k]), total);
    }
    return total;
}

// |u|², for one vec4 of rows.
fn squared_radius(doubled_offset: Coordinates) -> vec4f {
    var total = vec4f(0.0);
    for (var k = 0u; k < DIMENSION; k++) {
        total += doubled_offset[k] * doubled_offset[k];
    }
    return 0.25 * total;
}

fn raise_tops(column: vec4f, column_bias: f32) {
    let v = column - centre;
    let shared_term = shared_term_of(v, column_bias);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        shift[r] = max(shift[r], with_cross_term(shared_term, doubled_offsets[r], v));
    }
}

fn add_column(column: vec4f, column_bias: f32) {
    let v = column - centre;
    let shared_term = grouped(vec4f(shared_term_of(v, column_bias) - level)).x;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let score = with_cross_term(shared_term, doubled_offsets[r], v);
        sum[r] += exp2(fma(score, vec4f(inverse_temperature), shift[r]));
    }
}

// Four columns, one in each column of the matrix.
fn column_vec4(at: u32) -> mat4x4f {
    var lines = mat4x4f();
    for (var k = 0u; k < DIMENSION; k++) {
        lines[k] = columns[at + 4u * k];
    }
    return transpose(lines);
}

// Sets `shift` to each row's highest score, plus |u|².
fn find_tops(vec4_index: u32, split: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        shift[r] = vec4f(LOWEST);
    }
    start_walk(vec4_index, split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        for (var half = 0u; half < HALVES; half++) {
            let y = column_vec4(slot(2u * column_tile, DIMENSION) + half);
            let biases = bias[params.window.bias_offset + 2u * column_tile + half];
            for (var lane = 0u; lane < LANES; lane++) {
                raise_tops(y[lane], biases[lane]);
            }
        }
    }
}

fn reduce(vec4_index: u32, split: u32) {
    let first = slot(vec4_index, DIMENSION);
    for (var k = 0u; k < DIMENSION; k++) {
        centre[k] = rows[first + 4u * k].x;
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            doubled_offsets[r][k] = 2.0 * (rows[first + 4u * k + r] - centre[k]);
        }
    }

    let state = state_of(vec4_index);
    if state.knows_top == 1u {
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            shift[r] = state.drift - bias[params.softmin_offset + vec4_index + r] + squared_radius(doubled_offsets[r]);
        }
    } else {
        find_tops(vec4_index, split);
    }
    // A split that has only columns with no mass adds 0, and must not set the top of the merge.
    let is_reached = shift[0].x > UNREACHABLE;
    level = select(0.0, shift[0].x, is_reached);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        // A bound is raised by its own rounding, so that no exponent is positive.
        let margin = 2.4e-7 * (abs(shift[r]) + abs(level));
        shift[r] = select(vec4f(0.0), -inverse_temperature * (grouped(shift[r] - level) + margin), is_reached);
    }

    start_walk(vec4_index, split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        for (var half = 0u; half < HALVES; half++) {
            let y = column_vec4(slot(2u * column_tile, DIMENSION) + half);
            let biases = bias[params.window.bias_offset + 2u * column_tile + half];
            for (var lane = 0u; lane < LANES; lane++) {
                add_column(y[lane], biases[lane]);
            }
        }
    }
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        // The sum takes up what the top loses to rounding.
        let excess = grouped(-shift[r] / inverse_temperature - squared_radius(doubled_offsets[r]));
        top[r] = select(vec4f(LOWEST), grouped(level + excess), is_reached);
        sum[r] *= exp2(clamp(inverse_temperature * (excess - grouped(top[r] - level)), vec4f(-1.0), vec4f(1.0)));
    }
}

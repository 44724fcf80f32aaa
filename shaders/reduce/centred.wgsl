// The centred reduction kernel: the log-sum-exp under the squared distance in up to four dimensions. Each
// pair costs DIMENSION + 1 multiply-adds, one exp2 and one addition.
//
// One thread reduces a row tile (16 rows). With c the tile's first point, u = x − c and v = y − c,
//
//     bias − |x − y|² = (bias − |v|²) + 2u·v − |u|².
//
// The first term is shared by the 16 rows, and the last is constant along a row, so it factors out of the
// sum. u is small when the points are in spatial order, so the expansion loses little to rounding. The host
// checks this before it chooses the kernel.
//
// The weights are relative to an upper bound on each row's maximum score that is known beforehand, so the
// sums are never rescaled. Within Sinkhorn iterations the bound comes from the previous softmin. Otherwise an
// extra loop over the columns finds the maximum.

// Returns x unchanged (no score is under LOWEST), and acts as a barrier to reassociation. A driver may
// regroup a floating-point sum, but not across a `max`. So the large terms within x cancel each other before
// smaller terms are added to the result.
fn grouped(x: vec4f) -> vec4f {
    return max(x, vec4f(LOWEST));
}

// Twice the offset of each of this thread's 16 row points from the first of them, `centre`: the 2u in the
// cross term 2u·v of the expanded squared distance.
var<private> doubled_offsets: array<Coordinates, THREAD_VEC4S>;
// The coordinates of the first point of this thread's row tile, from which all its points are measured.
var<private> centre: vec4f;
// The upper bound on the first row's scores. It is subtracted from the term that all 16 rows share, so that
// the rest of each score is computed, and rounded, at a small magnitude.
var<private> level: f32;
// For each row, the stabiliser of its log-sum-exp. At first it is an upper bound on the row's scores, without
// their constant term −|row − centre|². Before the summation it becomes
// −inverse_temperature · (bound − level), which is added to each exponent.
var<private> shift: array<vec4f, THREAD_VEC4S>;

// Returns bias − |v|², the part of a column's score that is the same for all 16 rows of the tile. v is the
// column's point minus the tile's centre.
fn shared_term_of(v: vec4f, column_bias: f32) -> f32 {
    var shared_term = column_bias;
    for (var k = 0u; k < DIMENSION; k++) {
        shared_term = fma(-v[k], v[k], shared_term);
    }
    return shared_term;
}

// Returns shared_term + 2u·v, the scores of four rows against one column under the squared distance, without
// each row's constant −|u|². u and v are the row's and the column's offsets from the tile's centre,
// `doubled_offset` is 2u, and `shared_term` is the part common to all the rows.
fn with_cross_term(shared_term: f32, doubled_offset: Coordinates, v: vec4f) -> vec4f {
    var total = vec4f(shared_term);
    for (var k = 0u; k < DIMENSION; k++) {
        total = fma(doubled_offset[k], vec4f(v[k]), total);
    }
    return total;
}

// Returns |u|², the squared distances of four rows from the tile's centre, given `doubled_offset` = 2u.
fn squared_radius(doubled_offset: Coordinates) -> vec4f {
    var total = vec4f(0.0);
    for (var k = 0u; k < DIMENSION; k++) {
        total += doubled_offset[k] * doubled_offset[k];
    }
    return 0.25 * total;
}

// Updates each row's running maximum score, held in `shift`, with one column.
fn raise_tops(column: vec4f, column_bias: f32) {
    let v = column - centre;
    let shared_term = shared_term_of(v, column_bias);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        shift[r] = max(shift[r], with_cross_term(shared_term, doubled_offsets[r], v));
    }
}

// Adds one column's weight to the sum of each of the 16 rows.
fn add_column(column: vec4f, column_bias: f32) {
    let v = column - centre;
    let shared_term = grouped(vec4f(shared_term_of(v, column_bias) - level)).x;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let score = with_cross_term(shared_term, doubled_offsets[r], v);
        sum[r] += exp2(fma(score, vec4f(inverse_temperature), shift[r]));
    }
}

// Loads the four column points whose first coordinates are at index `at`, and returns them transposed: one
// point in each column of the matrix.
fn column_vec4(at: u32) -> mat4x4f {
    var lines = mat4x4f();
    for (var k = 0u; k < DIMENSION; k++) {
        lines[k] = columns[at + 4u * k];
    }
    return transpose(lines);
}

// Sets `shift` to each row's maximum score over one split (subset) of the columns, without the row's constant
// term −|row − centre|². It is used when the previous softmin gives no bound on the scores.
fn find_tops(vec4_index: u32, split: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        shift[r] = vec4f(LOWEST);
    }
    start_walk(vec4_index, split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        for (var half = 0u; half < HALVES; half++) {
            let y = column_vec4(panel_offset(2u * column_tile, DIMENSION) + half);
            let biases = bias[params.window.bias_offset + 2u * column_tile + half];
            for (var lane = 0u; lane < LANES; lane++) {
                raise_tops(y[lane], biases[lane]);
            }
        }
    }
}

// Sets `top` and `sum`, a reference score and the sum of weights relative to it, for the log-sum-exp of the
// 16 rows from `vec4_index` on, over one split (subset) of the columns.
fn reduce(vec4_index: u32, split: u32) {
    let first = panel_offset(vec4_index, DIMENSION);
    for (var k = 0u; k < DIMENSION; k++) {
        centre[k] = rows[first + 4u * k].x;
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            doubled_offsets[r][k] = 2.0 * (rows[first + 4u * k + r] - centre[k]);
        }
    }

    let state = state_of(vec4_index);
    if state.has_score_bound == 1u {
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            shift[r] = state.drift - bias[params.softmin_offset + vec4_index + r]
                + squared_radius(doubled_offsets[r]);
        }
    } else {
        find_tops(vec4_index, split);
    }
    // If no column in this thread's split (subset) has mass, its sum is 0 and its maximum score must be
    // LOWEST, so that it does not affect the merge with the other splits.
    let is_reached = shift[0].x > UNREACHABLE;
    level = select(0.0, shift[0].x, is_reached);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        // Raise each row's bound on its scores by its rounding error, a few f32 roundoffs, so that no
        // exponent is positive.
        let margin = 2.4e-7 * (abs(shift[r]) + abs(level));
        shift[r] =
            select(vec4f(0.0), -inverse_temperature * (grouped(shift[r] - level) + margin), is_reached);
    }

    start_walk(vec4_index, split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        for (var half = 0u; half < HALVES; half++) {
            let y = column_vec4(panel_offset(2u * column_tile, DIMENSION) + half);
            let biases = bias[params.window.bias_offset + 2u * column_tile + half];
            for (var lane = 0u; lane < LANES; lane++) {
                add_column(y[lane], biases[lane]);
            }
        }
    }
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        // The reference score of the log-sum-exp, `top` = level + excess, is rounded to f32. Rescale the sum
        // of weights by that rounding error, so that the log-sum-exp is unaffected.
        let excess = grouped(-shift[r] / inverse_temperature - squared_radius(doubled_offsets[r]));
        top[r] = select(vec4f(LOWEST), grouped(level + excess), is_reached);
        sum[r] *=
            exp2(clamp(inverse_temperature * (excess - grouped(top[r] - level)), vec4f(-1.0), vec4f(1.0)));
    }
}

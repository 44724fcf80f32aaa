// The piece of the block reduction that multiplies the weights by any number of column features, in the same
// pass that computes the weights. This is the "second product", as in FlashAttention's product with V:
//
//     result_if = Σ_j weight_ij · pair_factor_ij · features_jf.
//
// The workgroup stages the weights of one column tile at a time, and each thread sums eight features of its
// rows. The sums are too many for registers, so they stay in `partials`, relative to a maximum score that the
// eight threads of a row share. `plain.wgsl` or `sloped.wgsl` defines `pair_factor`.

// The columns' features, with `window.features` consecutive numbers for each column.
@group(0) @binding(7) var<storage, read> features: array<vec4f>;

// Each thread's maximum scores within its column tile, through which the eight threads that share a row agree
// on one maximum for its log-sum-exp.
var<workgroup> column_tile_tops: array<vec4f, THREAD_VEC4S * WORKGROUP>;

// This thread's part of one block's product of weights and features: 8 rows by 8 features.
var<private> feature_sums: Tile;

// Adds the current block to the rows' running sums of weights and of features. `tile` holds minus the costs,
// and `start` the biases of this thread's 8 columns. Every thread of the workgroup must call it.
fn add_column_tile(place: Place, start: mat2x4f) {
    var local_tops: array<vec4f, THREAD_VEC4S>;
    var totals: array<vec4f, THREAD_VEC4S>;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        local_tops[r] = vec4f(LOWEST);
        totals[r] = vec4f(0.0);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] += start[c / 4u][c % 4u];
            local_tops[r] = max(local_tops[r], tile[r][c]);
        }
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            let pair_weight = weight(tile[r][c], local_tops[r]);
            totals[r] += pair_weight;
            tile[r][c] = pair_weight * pair_factor(squared_distances[r][c]);
        }
        column_tile_tops[r * WORKGROUP + thread] = local_tops[r];
    }
    workgroupBarrier();

    var decays: array<vec4f, THREAD_VEC4S>;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let previous = top[r];
        for (var column_tile = 0u; column_tile < TILE_COLUMNS; column_tile++) {
            top[r] = max(top[r], column_tile_tops[r * WORKGROUP + 8u * column_tile + thread % 8u]);
        }
        // Before a row's first block, `partials` still holds another pass's sums, so a factor of 0 discards
        // them.
        decays[r] = select(vec4f(0.0), weight(previous, top[r]), previous > vec4f(LOWEST));
        let rescale = select(vec4f(0.0), weight(local_tops[r], top[r]), place.has_columns);
        sum[r] = sum[r] * decays[r] + totals[r] * rescale;
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] *= rescale;
        }
    }

    for (var first = 0u; first < params.window.features; first += 64u) {
        multiply_by_features(place, first);
        let feature = first + 8u * (thread / 8u);
        if place.has_rows && feature < params.window.features {
            for (var r = 0u; r < THREAD_VEC4S; r++) {
                for (var c = 0u; c < TILE_COLUMNS; c++) {
                    let at = product_offset(place.split, place.vec4_index + r, feature + c);
                    partials[at] = partials[at] * decays[r] + feature_sums[r][c];
                }
            }
        }
    }
}

// Sets `feature_sums` to this thread's part of a matrix product: the block's 64 × 64 weights, held in all the
// threads' `tile`s, times the 64 features numbered from `first`.
fn multiply_by_features(place: Place, first: u32) {
    let feature_vec4s = params.window.features / 4u;
    let feature_vec4 = min(first / 4u + thread % 16u, feature_vec4s - 1u);
    feature_sums = Tile();
    for (var turn = 0u; turn < 8u; turn++) {
        if thread / 8u == turn {
            for (var r = 0u; r < THREAD_VEC4S; r++) {
                for (var c = 0u; c < TILE_COLUMNS; c++) {
                    staged_rows[16u * c + 2u * (thread % 8u) + r] = tile[r][c];
                }
            }
        }
        let column_tile = min(place.column_tile / 8u * 8u + turn, params.window.column_tiles - 1u);
        for (var half = 0u; half < HALVES; half++) {
            let column = 8u * column_tile + thread / 16u + 4u * half;
            staged_columns[thread + 64u * half] = features[column * feature_vec4s + feature_vec4];
        }
        workgroupBarrier();
        for (var line = 0u; line < STAGED_LINES; line++) {
            let at = 16u * line + 2u * (thread / 8u);
            let values = mat2x4f(staged_columns[at], staged_columns[at + 1u]);
            for (var r = 0u; r < THREAD_VEC4S; r++) {
                let weights = staged_rows[16u * line + 2u * (thread % 8u) + r];
                for (var c = 0u; c < TILE_COLUMNS; c++) {
                    feature_sums[r][c] += weights * values[c / 4u][c % 4u];
                }
            }
        }
        workgroupBarrier();
    }
}

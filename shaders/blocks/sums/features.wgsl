// The second product: the block's weights times its columns' features, however many, in the pass that computes the weights.
//
// The workgroup stages one column tile's weights at a time, and each thread sums eight features of its rows. Those sums are too
// many for registers, so they stay in `partials`, relative to a top that the eight threads of a row share. A further piece
// defines `pair_factor`.

// Column after column, each with `window.features` numbers.
@group(0) @binding(7) var<storage, read> features: array<vec4f>;

var<workgroup> column_tile_tops: array<vec4f, THREAD_VEC4S * WORKGROUP>;

var<private> feature_sums: Tile;

fn add_column_tile(place: Place, start: mat2x4f) {
    var own_tops: array<vec4f, THREAD_VEC4S>;
    var totals: array<vec4f, THREAD_VEC4S>;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        own_tops[r] = vec4f(LOWEST);
        totals[r] = vec4f(0.0);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] += start[c / 4u][c % 4u];
            own_tops[r] = max(own_tops[r], tile[r][c]);
        }
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            let own = weight(tile[r][c], own_tops[r]);
            totals[r] += own;
            tile[r][c] = own * pair_factor(squared_distances[r][c]);
        }
        column_tile_tops[r * WORKGROUP + thread] = own_tops[r];
    }
    workgroupBarrier();

    var decays: array<vec4f, THREAD_VEC4S>;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let previous = top[r];
        for (var column_tile = 0u; column_tile < TILE_COLUMNS; column_tile++) {
            top[r] = max(top[r], column_tile_tops[r * WORKGROUP + 8u * column_tile + thread % 8u]);
        }
        // Before the first block, the sums in memory are another pass's.
        decays[r] = select(vec4f(0.0), weight(previous, top[r]), previous > vec4f(LOWEST));
        let share = select(vec4f(0.0), weight(own_tops[r], top[r]), place.has_columns);
        sum[r] = sum[r] * decays[r] + totals[r] * share;
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] *= share;
        }
    }

    for (var first = 0u; first < params.window.features; first += 64u) {
        multiply_by_features(place, first);
        let feature = first + 8u * (thread / 8u);
        if place.has_rows && feature < params.window.features {
            for (var r = 0u; r < THREAD_VEC4S; r++) {
                for (var c = 0u; c < TILE_COLUMNS; c++) {
                    let at = product_slot(place.split, place.vec4_index + r, feature + c);
                    partials[at] = partials[at] * decays[r] + feature_sums[r][c];
                }
            }
        }
    }
}

// Leaves in `feature_sums` the product of the weights in all the threads' `tile`s with 64 features, from `first` on.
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

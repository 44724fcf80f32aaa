// The second product: the block's weights times its columns' features, however many, in the pass that computes the weights.
//
// The workgroup stages one strip's weights at a time, and each thread sums eight features of its rows. Those sums are too
// many for registers, so they stay in `partials`, relative to a top that the eight threads of a row share. A further piece
// defines `pair_factor`.

// Column after column, each with `window.features` numbers.
@group(0) @binding(7) var<storage, read> features: array<vec4f>;

var<workgroup> strip_tops: array<vec4f, QUADS * WORKGROUP>;

var<private> feature_sums: Tile;

fn add_strip(place: Place, start: mat2x4f) {
    var own_tops: array<vec4f, QUADS>;
    var totals: array<vec4f, QUADS>;
    for (var r = 0u; r < QUADS; r++) {
        own_tops[r] = vec4f(LOWEST);
        totals[r] = vec4f(0.0);
        for (var c = 0u; c < STRIP; c++) {
            tile[r][c] += start[c / 4u][c % 4u];
            own_tops[r] = max(own_tops[r], tile[r][c]);
        }
        for (var c = 0u; c < STRIP; c++) {
            let own = weight(tile[r][c], own_tops[r]);
            totals[r] += own;
            tile[r][c] = own * pair_factor(squared_distances[r][c]);
        }
        strip_tops[r * WORKGROUP + thread] = own_tops[r];
    }
    workgroupBarrier();

    var decays: array<vec4f, QUADS>;
    for (var r = 0u; r < QUADS; r++) {
        let previous = top[r];
        for (var strip = 0u; strip < STRIP; strip++) {
            top[r] = max(top[r], strip_tops[r * WORKGROUP + 8u * strip + thread % 8u]);
        }
        // Before the first block, the sums in memory are another pass's.
        decays[r] = select(vec4f(0.0), weight(previous, top[r]), previous > vec4f(LOWEST));
        let share = select(vec4f(0.0), weight(own_tops[r], top[r]), place.has_columns);
        sum[r] = sum[r] * decays[r] + totals[r] * share;
        for (var c = 0u; c < STRIP; c++) {
            tile[r][c] *= share;
        }
    }

    for (var first = 0u; first < params.window.features; first += 64u) {
        multiply_by_features(place, first);
        let feature = first + 8u * (thread / 8u);
        if place.has_rows && feature < params.window.features {
            for (var r = 0u; r < QUADS; r++) {
                for (var c = 0u; c < STRIP; c++) {
                    let at = product_slot(place.split, place.quad + r, feature + c);
                    partials[at] = partials[at] * decays[r] + feature_sums[r][c];
                }
            }
        }
    }
}

// Leaves in `feature_sums` the product of the weights in all the threads' `tile`s with 64 features, from `first` on.
fn multiply_by_features(place: Place, first: u32) {
    let feature_quads = params.window.features / 4u;
    let feature_quad = min(first / 4u + thread % 16u, feature_quads - 1u);
    feature_sums = Tile();
    for (var turn = 0u; turn < 8u; turn++) {
        if thread / 8u == turn {
            for (var r = 0u; r < QUADS; r++) {
                for (var c = 0u; c < STRIP; c++) {
                    staged_rows[16u * c + 2u * (thread % 8u) + r] = tile[r][c];
                }
            }
        }
        let strip = min(place.strip / 8u * 8u + turn, params.window.strips - 1u);
        for (var half = 0u; half < HALVES; half++) {
            let column = 8u * strip + thread / 16u + 4u * half;
            staged_columns[thread + 64u * half] = features[column * feature_quads + feature_quad];
        }
        workgroupBarrier();
        for (var line = 0u; line < STAGED_LINES; line++) {
            let at = 16u * line + 2u * (thread / 8u);
            let values = mat2x4f(staged_columns[at], staged_columns[at + 1u]);
            for (var r = 0u; r < QUADS; r++) {
                let weights = staged_rows[16u * line + 2u * (thread % 8u) + r];
                for (var c = 0u; c < STRIP; c++) {
                    feature_sums[r][c] += weights * values[c / 4u][c % 4u];
                }
            }
        }
        workgroupBarrier();
    }
}

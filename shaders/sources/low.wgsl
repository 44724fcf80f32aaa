// The source of scores for points in at most four dimensions, in the kernels that visit pairs. A thread loads
// the coordinates of its rows once, and keeps them in registers.

var<private> x: array<Coordinates, THREAD_VEC4S>;

fn load_rows(vec4_index: u32) {
    let at = panel_offset(vec4_index, params.window.lines);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var k = 0u; k < DIMENSION; k++) {
            x[r][k] = rows[at + 4u * k + r];
        }
    }
}

// Sets `tile` to start_j − K_ij, for this thread's rows i and the 8 columns j of `column_tile`.
fn score(column_tile: u32, start: mat2x4f) {
    let at = panel_offset(2u * column_tile, params.window.lines);
    var y: array<mat2x4f, DIMENSION>;
    for (var k = 0u; k < DIMENSION; k++) {
        y[k] = mat2x4f(columns[at + 4u * k], columns[at + 4u * k + 1u]);
    }
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            // If the cost is a plain sum over the coordinates, accumulate it directly onto `start`, which
            // saves one addition per pair.
            var sum = vec4f(select(0.0, start[c / 4u][c % 4u], ADDITIVE));
            for (var k = 0u; k < DIMENSION; k++) {
                sum = add_term(sum, x[r][k], y[k][c / 4u][c % 4u]);
            }
            if !ADDITIVE {
                squared_distances[r][c] = -sum;
                sum = start[c / 4u][c % 4u] - cost(-sum);
            }
            tile[r][c] = sum;
        }
    }
}

// Points in at most four dimensions: a thread's rows stay in registers.

var<private> x: array<Coordinates, THREAD_VEC4S>;

fn load_rows(vec4_index: u32) {
    let at = slot(vec4_index, params.window.lines);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var k = 0u; k < DIMENSION; k++) {
            x[r][k] = rows[at + 4u * k + r];
        }
    }
}

fn score(column_tile: u32, start: mat2x4f) {
    let at = slot(2u * column_tile, params.window.lines);
    var y: array<mat2x4f, DIMENSION>;
    for (var k = 0u; k < DIMENSION; k++) {
        y[k] = mat2x4f(columns[at + 4u * k], columns[at + 4u * k + 1u]);
    }
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            // A cost that is its own sum starts from the bias, and saves an addition.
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

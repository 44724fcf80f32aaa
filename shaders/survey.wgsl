// Sets the bit of each tile in which a row has a score at or above its floor. See `ops/lowering/survey.rs`.

struct Params {
    @size(64) window: Window,
    // The mask starts at this band of the chunk of rows.
    first_band: u32,
    // The words of one band, and the columns under one bit.
    row_words: u32,
    tile_columns: u32,
}

@group(0) @binding(2) var<storage, read_write> mask: array<atomic<u32>>;
@group(0) @binding(7) var<storage, read> row_floors: array<vec4f>;

fn survey(quad: u32, split: u32) {
    load_rows(quad);
    var floors: array<vec4f, QUADS>;
    for (var r = 0u; r < QUADS; r++) {
        floors[r] = row_floors[quad + r];
    }
    let first_word = (quad / 4u - params.first_band) * params.row_words;
    start_walk(quad, split);
    while has_strip() {
        let strip = next_strip();
        score(strip, strip_bias(strip));
        var excess = vec4f(LOWEST);
        for (var r = 0u; r < QUADS; r++) {
            for (var c = 0u; c < STRIP; c++) {
                excess = max(excess, tile[r][c] - floors[r]);
            }
        }
        if any(excess >= vec4f(0.0)) {
            let bit = (params.window.first_column + 8u * strip) / params.tile_columns;
            atomicOr(&mask[first_word + bit / 32u], 1u << (bit % 32u));
        }
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    let quad = params.window.first_quad + id.x * QUADS;
    if quad < params.window.end_quad {
        survey(quad, group.y);
    }
    finish(thread);
}

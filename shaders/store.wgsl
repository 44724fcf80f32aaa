// Writes the costs of a block of pairs, so that later passes in high dimension load one number per pair.
// `sources/stored.wgsl` reads them.

struct Params {
    @size(64) window: Window,
}

@group(0) @binding(2) var<storage, read_write> costs: array<vec4f>;

fn store(quad: u32, split: u32) {
    load_rows(quad);
    start_walk(quad, split);
    while has_strip() {
        let strip = next_strip();
        score(strip, mat2x4f());
        let at = slot(quad, 8u * params.window.strips) + 32u * strip;
        for (var r = 0u; r < QUADS; r++) {
            for (var c = 0u; c < STRIP; c++) {
                costs[at + 4u * c + r] = -tile[r][c];
            }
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
        store(quad, group.y);
    }
    finish(thread);
}

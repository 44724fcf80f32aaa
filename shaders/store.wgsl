// Writes the costs of a block in the layout that `sources/stored.wgsl` reads, so that later passes in high
// dimension load one number per pair.

struct Params {
    @size(64) window: Window,
}

@group(0) @binding(2) var<storage, read_write> costs: array<vec4f>;

fn store(quad: u32, split: u32) {
    load_rows(quad);
    let at = slot(quad, 8u * params.window.strips);
    let end = min(params.window.end_step * params.window.splits, params.window.strips);
    for (var strip = params.window.first_step * params.window.splits + split; strip < end; strip += params.window.splits) {
        score(strip, mat2x4f());
        costs[at + 4u * (8u * strip + $cu) + $ru] = -t$r_$c;
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let quad = params.window.first_quad + id.x * QUADS;
    if quad < params.window.end_quad {
        store(quad, group.y);
    }
    finish(thread);
}

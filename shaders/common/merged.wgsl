// Merges the partial sums of a quad's splits.

struct Params {
    @size(64) window: Window,
    // Quads in the chunk of rows.
    quads: u32,
    // Where the chunk starts in the result, in vec4fs.
    result_offset: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;
@group(0) @binding(3) var<storage, read> partials: array<vec4f>;

struct Merged {
    top: vec4f,
    sum: vec4f,
    channels: Channels,
}

fn merged(quad: u32) -> Merged {
    var all: Merged;
    all.top = vec4f(LOWEST);
    for (var split = 0u; split < params.window.splits; split++) {
        all.top = max(all.top, partials[partial_slot(split, quad)]);
    }
    for (var split = 0u; split < params.window.splits; split++) {
        let at = partial_slot(split, quad);
        let share = weight(partials[at], all.top);
        all.sum += share * partials[at + 1u];
        for (var f = 0u; f < CHANNELS; f++) {
            all.channels[f] += share * partials[at + 2u + f];
        }
    }
    return all;
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if id.x < params.quads && is_due(state_of(id.x), params.window.side) {
        sharpness = state_of(id.x).sharpness;
        write(id.x, merged(id.x));
    }
    finish(thread);
}

// Merges the partial sums of a vec4's splits.

@group(0) @binding(3) var<storage, read> partials: array<vec4f>;

struct Merged {
    top: vec4f,
    sum: vec4f,
    channels: Channels,
}

fn merged(vec4_index: u32) -> Merged {
    var all: Merged;
    all.top = vec4f(LOWEST);
    for (var split = 0u; split < params.window.splits; split++) {
        all.top = max(all.top, partials[partial_slot(split, vec4_index)]);
    }
    for (var split = 0u; split < params.window.splits; split++) {
        let at = partial_slot(split, vec4_index);
        let share = weight(partials[at], all.top);
        all.sum += share * partials[at + 1u];
        for (var f = 0u; f < CHANNELS; f++) {
            all.channels[f] += share * partials[at + 2u + f];
        }
    }
    return all;
}

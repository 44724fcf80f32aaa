// Joins a channel of this dispatch to that of earlier ones, where each is a weighted sum. `scales` bring them to one top.

fn joined_channel(both: mat2x4f, scales: mat2x4f, earlier_share: vec4f, at: u32) -> vec4f {
    return both[0] * scales[0] + both[1] * scales[1];
}

// Moves each particle a fixed fraction of the way to its goal. It runs once per frame.

@group(0) @binding(0) var<storage, read_write> positions: array<vec2f>;
@group(0) @binding(1) var<storage, read> goals: array<vec2f>;

const FRACTION_PER_FRAME = 0.08;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if id.x < arrayLength(&positions) {
        positions[id.x] = mix(positions[id.x], goals[id.x], FRACTION_PER_FRAME);
    }
}

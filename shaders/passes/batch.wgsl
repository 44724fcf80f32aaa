// A batch, in which each problem has a slot of rows and a state of its own.

@group(0) @binding(8) var<storage, read> pass_states: array<PassState>;

fn state_of(vec4_index: u32) -> PassState {
    return pass_states[vec4_index / params.window.slot_vec4s];
}

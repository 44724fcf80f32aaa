// The source of the pass's state for a batch of problems. Each problem owns `slot_vec4s` consecutive vec4s of
// rows, and has its own `PassState`.

@group(0) @binding(8) var<storage, read> pass_states: array<PassState>;

// In a batch, returns the settings of the current pass (side, ε and so on) for the problem that owns these
// four rows.
fn state_of(vec4_index: u32) -> PassState {
    return pass_states[vec4_index / params.window.slot_vec4s];
}

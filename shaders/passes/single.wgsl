// The source of the pass's state for a single problem. The state is bound as a uniform, so that control flow
// around barriers may depend on it.

@group(0) @binding(8) var<uniform> pass_state: PassState;

fn state_of(vec4_index: u32) -> PassState {
    return pass_state;
}

// One problem. Its state is a uniform, so barriers may depend on it.

@group(0) @binding(8) var<uniform> pass_state: PassState;

fn state_of(vec4_index: u32) -> PassState {
    return pass_state;
}

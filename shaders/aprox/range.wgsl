// Range: the potential nearest 0 between softmin + ε log LO and softmin + ε log HI. `zero` is −origin.

fn aprox(softmin: vec4f, zero: vec4f, epsilon_log_low: vec4f, epsilon_log_high: f32) -> vec4f {
    return min(max(zero, softmin + epsilon_log_low), softmin + epsilon_log_high);
}

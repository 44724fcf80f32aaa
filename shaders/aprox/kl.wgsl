// KL: the softmin times damping = ρ/(ρ + ε). Moving the origin adds shift = (damping − 1) · origin.
// Balanced is a damping of 1.

fn aprox(softmin: vec4f, damping: vec4f, shift: vec4f, unused: f32) -> vec4f {
    return damping * softmin + shift;
}

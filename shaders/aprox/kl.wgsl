// KL: the potential is the softmin times u = ρ/(ρ + ε), and v = (u − 1)·origin. Balanced is u = 1.

fn aprox(s: vec4f, u: vec4f, v: vec4f) -> vec4f {
    return u * s + v;
}

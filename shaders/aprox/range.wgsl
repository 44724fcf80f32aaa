// Range: the potential nearest 0 between softmin + ε log LO and softmin + ε log HI.
// u = −origin, v = ε log LO, and `shape` = ε log HI.

fn aprox(s: vec4f, u: vec4f, v: vec4f) -> vec4f {
    return min(max(u, s + v), s + params.shape);
}

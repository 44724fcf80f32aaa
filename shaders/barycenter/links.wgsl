// How a term's points, in its kernels' order, relate to the shared numbers: shared = offset + own / ε.

alias Number = f32;

struct Links {
    at: vec4u,
    offset: vec4f,
}

// The place of the padding.
const NOWHERE = 0xffffffffu;

@group(0) @binding(5) var<storage, read> links: array<Links>;

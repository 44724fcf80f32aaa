// The mapping that `scatter.wgsl` and `gather.wgsl` use between one term's vectors, which are in that term's
// own point order and kernel units, and the barycenter's shared buffer, which is in units of ε:
//
//     shared_numbers[at] = offset + (the term's value) / ε.

// The element type of `shared_numbers`: these kernels access single points, as each of the barycenter's
// transport problems orders the support differently.
alias Number = f32;

// For four support points in one of a barycenter's transport problems: their indices `at` in the buffer
// `shared_numbers` that all the problems use, and the `offset`s that convert their values,
// shared = offset + value / ε.
struct Links {
    at: vec4u,
    offset: vec4f,
}

// The index in `Links.at` of a padding point, which has no entry in `shared_numbers`.
const NO_LINK = 0xffffffffu;

@group(0) @binding(5) var<storage, read> links: array<Links>;

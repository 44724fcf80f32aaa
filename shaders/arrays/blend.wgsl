// result = left_factor · left + right_factor · right

struct Params {
    @size(16) block: Block,
    left_factor: f32,
    right_factor: f32,
}

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(quad: u32, strip: u32, at: u32) {
    result[at + 4u * $cu] = params.left_factor * left[at + 4u * $cu] + params.right_factor * right[at + 4u * $cu];
}

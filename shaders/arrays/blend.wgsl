// result = sharpness · left + shape · right

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(quad: u32, strip: u32, at: u32) {
    result[at + 4u * $cu] = params.sharpness * left[at + 4u * $cu] + params.shape * right[at + 4u * $cu];
}

// The cityblock cost sums −|x − y| over the coordinates.

const SUMS_SQUARES = false;

fn add_term(sum: vec4f, x: vec4f, y: f32) -> vec4f {
    return sum - abs(x - y);
}

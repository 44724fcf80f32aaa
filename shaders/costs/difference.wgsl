// Costs of the distance sum −|x − y|² over the coordinates.

const SUMS_SQUARES = true;

fn add_term(sum: vec4f, x: vec4f, y: f32) -> vec4f {
    let difference = x - y;
    return sum - difference * difference;
}

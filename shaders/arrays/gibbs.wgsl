// result = exp(row's log + column's log − cost). The logs of the padding are −FAR.

struct Params {
    @size(16) block: Block,
}

@group(0) @binding(3) var<storage, read> costs: array<vec4f>;
@group(0) @binding(4) var<storage, read> row_logs: array<vec4f>;
@group(0) @binding(5) var<storage, read> column_logs: array<f32>;

// Smaller entries are 0, so that no product with one is subnormal.
const LEAST_LOG = -69.0;

fn fill(quad: u32, strip: u32, at: u32) {
    let logs$c = column_logs[8u * strip + $cu] - costs[at + 4u * $cu] + row_logs[quad];
    result[at + 4u * $cu] = select(vec4f(0.0), exp(clamp(logs$c, vec4f(LEAST_LOG), vec4f(-LEAST_LOG))), logs$c > vec4f(LEAST_LOG));
}

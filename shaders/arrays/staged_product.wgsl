// result += factor · rows · columnsᵀ, staged in workgroup memory. A workgroup takes 64 rows by eight strips.

@group(0) @binding(3) var<storage, read> rows: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;

var<private> t$r_$c: vec4f;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let block = params.block;
    let first_strip = block.first_strip + 8u * group.y;
    staged_product(thread, vec2u(16u * group.x, block.quads), vec2u(2u * first_strip, 2u * block.end_strip), params.operand_lines, vec2u(params.first_line, params.end_line));
    let quad = 16u * group.x + 2u * (thread % 8u);
    let strip = first_strip + thread / 8u;
    if quad < block.quads && strip < block.end_strip {
        let at = slot(quad, block.lines) + 32u * strip;
        result[at + 4u * $cu + $ru] += params.factor * t$r_$c;
    }
    finish(thread);
}

// result += factor · rows · columnsᵀ, staged in workgroup memory. A workgroup takes 64 rows by eight strips.

@group(0) @binding(3) var<storage, read> rows: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;

var<private> tile: Tile;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let block = params.block;
    let first_strip = block.first_strip + 8u * group.y;
    let row_quads = vec2u(16u * group.x, block.quads);
    let column_quads = vec3u(2u * first_strip, 2u * block.end_strip, 1u);
    staged_product(thread, row_quads, column_quads, params.operand_lines, vec2u(params.first_line, params.end_line));
    let quad = 16u * group.x + 2u * (thread % 8u);
    let strip = first_strip + thread / 8u;
    if quad < block.quads && strip < block.end_strip {
        let at = slot(quad, block.lines) + 32u * strip;
        for (var r = 0u; r < QUADS; r++) {
            for (var c = 0u; c < STRIP; c++) {
                result[at + 4u * c + r] += params.factor * tile[r][c];
            }
        }
    }
    finish(thread);
}

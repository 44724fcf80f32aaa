// The array kernel for a linear combination of two arrays, entry by entry:
//
//     result = left_factor · left + right_factor · right.
//
// One thread fills 4 rows by 8 columns. `tile.wgsl` has the entry point.

struct Params {
    @size(16) block: Block,
    left_factor: f32,
    right_factor: f32,
}

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        let column = at + 4u * c;
        result[column] = params.left_factor * left[column] + params.right_factor * right[column];
    }
}

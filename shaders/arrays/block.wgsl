// What the kernels that fill a block of an array share. A block is in panels with a line per column, padded with zeros
// to whole column tiles.

// The part of the result that one dispatch fills.
struct Block {
    vec4s: u32,
    // Lines in a panel.
    lines: u32,
    first_column_tile: u32,
    end_column_tile: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

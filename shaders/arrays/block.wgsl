// Declarations shared by the array kernels, each of which fills one block of a dense matrix in GPU memory. A
// block is stored in panels of 16 rows, with one line of 16 numbers per column (see `panel_offset`). Its
// columns are padded with zeros to a multiple of 8.

// The shape of a block of the result array, and the range of its column tiles (8 columns each) that one
// dispatch fills.
struct Block {
    // The number of rows in the block, in vec4s (4 rows each).
    vec4s: u32,
    // The number of columns in the block, including padding.
    lines: u32,
    first_column_tile: u32,
    end_column_tile: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

// The pairs of one dispatch, within a chunk of rows and a chunk of columns.
struct Window {
    first_vec4: u32,
    end_vec4: u32,
    // Column tiles in the chunk of columns.
    column_tiles: u32,
    // This many threads share a row's columns: at each step, each takes one column tile.
    splits: u32,
    first_step: u32,
    end_step: u32,
    // Lines in a panel of `rows`.
    lines: u32,
    // Where the chunk of columns starts among all the columns.
    first_column: u32,
    // Of the squared distance, for `costs/power.wgsl`.
    cost_exponent: f32,
    // The side of the rows.
    side: u32,
    // Where the chunk's bias starts in its buffer, in vec4s.
    bias_offset: u32,
    // The dispatch takes one workgroup of rows in this many.
    group_stride: u32,
    // In a batch, the vec4s of one problem, and else 0.
    slot_vec4s: u32,
    // In a second product, the features of each column: a multiple of 8.
    features: u32,
    // In a screened pass, the blocks of columns under one bit of the mask. A pilot pass takes one panel in `pilot_stride`.
    mask_grain: u32,
    pilot_stride: u32,
}

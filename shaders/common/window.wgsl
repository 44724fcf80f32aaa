// The range of pairs that one dispatch visits, within one chunk of rows and one chunk of columns (a chunk is
// as many points as fit one binding). It is the first field of `Params` in the kernels that visit pairs.
struct Window {
    // The dispatch's rows are first_vec4..end_vec4, counted in vec4s (4 rows) from the start of their chunk.
    first_vec4: u32,
    end_vec4: u32,
    // The number of column tiles (8 columns each) in the dispatch's chunk of columns, which is the part of
    // them that fits one binding.
    column_tiles: u32,
    // The number of threads that share one row's columns. At each step of its loop, each visits one column
    // tile.
    splits: u32,
    // A dispatch may run only part of each thread's loop over the column tiles: steps first_step..end_step. A
    // pass over tile lists built on the GPU ignores this range.
    first_step: u32,
    end_step: u32,
    // The number of coordinates stored for each point of `rows`. For a cost matrix, it is the number of
    // columns.
    lines: u32,
    // The index, among all the problem's columns, of the first column in this dispatch's chunk (the columns
    // that fit one binding).
    first_column: u32,
    // The power to which `costs/power.wgsl` raises the squared distance. Other costs ignore it.
    cost_exponent: f32,
    // The side whose points are the rows of this pass: 0 for a, 1 for b.
    side: u32,
    // The offset in the buffer `bias`, in vec4fs, of the first column of this dispatch's chunk of columns.
    bias_offset: u32,
    // The dispatch handles every group_stride-th workgroup of rows. It is 1 except in a sparse pass over tile
    // lists built on the GPU, where interleaving the dispatches gives them about equal work.
    group_stride: u32,
    // In a batch, the number of vec4s (4 points each) reserved for each problem. It is 0 for a single
    // problem.
    slot_vec4s: u32,
    // The number of features per column when the weights are multiplied by a feature matrix
    // (`blocks/sums/features.wgsl`), padded to a multiple of 8.
    features: u32,
    // In a screened pass, which skips the 64 × 64 blocks that a bit mask marks as negligible, the number of
    // consecutive blocks of columns that share one bit.
    blocks_per_mask_bit: u32,
    // Before the mask of blocks to skip is rebuilt from scratch, a pilot pass finds a lower bound on each
    // row's sum of weights. It samples one panel of 16 columns in every `pilot_stride`.
    pilot_stride: u32,
}

// The column iterator of a dense pass, in which every row visits every column tile (8 columns). Split s of S
// visits the column tiles s, s + S, s + 2S, and so on.
//
// Each piece in this folder defines the same iterator over one thread's column tiles: `start_walk`,
// `has_column_tile` and `next_column_tile`.

var<private> position: u32;
var<private> end_position: u32;

// Starts this thread's loop over every column tile in its `split` (interleaved subset) of the columns,
// limited to the steps of the loop that this dispatch runs.
fn start_walk(vec4_index: u32, split: u32) {
    position = params.window.first_step * params.window.splits + split;
    end_position = min(params.window.end_step * params.window.splits, params.window.column_tiles);
}

fn has_column_tile() -> bool {
    return position < end_position;
}

fn next_column_tile() -> u32 {
    position += params.window.splits;
    return position - params.window.splits;
}

// The column iterator of a pass over a batch of problems, in which a row visits only the column tiles of its
// own problem. Each problem owns `slot_vec4s` consecutive vec4s of rows, and as many of columns.

var<private> position: u32;
var<private> end_position: u32;

// In a batch, starts this thread's loop over its `split` (interleaved subset) of the column tiles of the
// problem that owns the rows at `vec4_index`.
fn start_walk(vec4_index: u32, split: u32) {
    let first = vec4_index / params.window.slot_vec4s * (params.window.slot_vec4s / 2u);
    position = first + params.window.first_step * params.window.splits + split;
    end_position =
        first + min(params.window.end_step * params.window.splits, state_of(vec4_index).column_tiles);
}

fn has_column_tile() -> bool {
    return position < end_position;
}

fn next_column_tile() -> u32 {
    position += params.window.splits;
    return position - params.window.splits;
}

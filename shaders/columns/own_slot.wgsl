// In a batch, a row visits the column tiles of its own problem.

var<private> position: u32;
var<private> end_position: u32;

fn start_walk(vec4_index: u32, split: u32) {
    let first = vec4_index / params.window.slot_vec4s * (params.window.slot_vec4s / 2u);
    position = first + params.window.first_step * params.window.splits + split;
    end_position = first + min(params.window.end_step * params.window.splits, state_of(vec4_index).column_tiles);
}

fn has_column_tile() -> bool {
    return position < end_position;
}

fn next_column_tile() -> u32 {
    position += params.window.splits;
    return position - params.window.splits;
}

// Every row visits every column tile. Each piece in this folder walks one split of a thread's column tiles.

var<private> position: u32;
var<private> end_position: u32;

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

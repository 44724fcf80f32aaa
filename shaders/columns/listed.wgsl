// Each row tile of 16 rows visits a list of column tiles that the host found.

// The first row tile here, then the start and the length of each row tile's list, then the lists.
@group(0) @binding(6) var<storage, read> lists: array<u32>;

var<private> position: u32;
var<private> end_position: u32;

fn start_walk(vec4_index: u32, split: u32) {
    let at = 1u + 2u * (vec4_index / 4u - lists[0]);
    position = lists[at] + params.window.first_step * params.window.splits + split;
    end_position = lists[at] + min(params.window.end_step * params.window.splits, lists[at + 1u]);
}

fn has_column_tile() -> bool {
    return position < end_position;
}

fn next_column_tile() -> u32 {
    position += params.window.splits;
    return lists[position - params.window.splits];
}

// The column iterator of a sparse pass whose tile lists were built on the host. Each row tile (16 rows) has a
// list of column tiles, and split s of S visits its entries s, s + S, s + 2S, and so on.

// For each row tile, the list of column tiles that a sparse pass visits. Word 0 is the index of the first row
// tile that this buffer covers. Then come the offset and the length of each row tile's list, and then the
// lists of column tile indices.
@group(0) @binding(6) var<storage, read> lists: array<u32>;

var<private> position: u32;
var<private> end_position: u32;

// Starts this thread's loop over its `split` (interleaved subset) of the column tiles that the host listed
// for the row tile that contains `vec4_index`.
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

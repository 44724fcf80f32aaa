// The column iterator of a sparse pass whose tile lists were built on the GPU by `tiles/search.wgsl`. Each
// row tile (16 rows) has a list in the format of `tiles/format.wgsl`, and each split visits a contiguous
// range of its entries.

@group(0) @binding(6) var<storage, read> lists: array<u32>;

// In a sparse pass, the minimum number of entries of a row tile's list (up to 8 column tiles each) given to
// one thread. With fewer, a thread would spend most of its time loading rows and storing sums. Short lists
// therefore leave some threads idle, while the few long lists use them all and do not delay the pass.
const MIN_SPLIT_ENTRIES = 4u;

var<private> position: u32;
var<private> end_position: u32;
// The tile list's current entry: a group of eight column tiles, with a mask bit for each one to visit. Each
// bit is cleared as its tile is visited.
var<private> entry: u32;

// Starts this thread's loop over its `split` (contiguous part) of the column tiles that the GPU's tile search
// listed for the row tile that contains `vec4_index`.
fn start_walk(vec4_index: u32, split: u32) {
    let span = SPAN_WORDS * (vec4_index / 4u);
    let entries = lists[span + 1u];
    let split_entries = max((entries + params.window.splits - 1u) / params.window.splits, MIN_SPLIT_ENTRIES);
    position = lists[span] + split * split_entries;
    end_position = lists[span] + min((split + 1u) * split_entries, entries);
    entry = 0u;
}

fn has_column_tile() -> bool {
    return (entry & MASK) != 0u || position < end_position;
}

fn next_column_tile() -> u32 {
    if (entry & MASK) == 0u {
        entry = lists[position];
        position++;
    }
    let column_tile = 8u * (entry >> 8u) + firstTrailingBit(entry);
    entry &= entry - 1u;
    return column_tile;
}

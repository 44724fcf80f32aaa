// Each row tile of 16 rows visits the column tiles that `tiles/search.wgsl` listed for it. A split takes a run of the entries.

@group(0) @binding(6) var<storage, read> lists: array<u32>;

// With fewer entries, a split would spend its time loading rows and storing sums. So short lists leave splits idle,
// and the few long ones do not hold up the pass.
const MIN_SPLIT_ENTRIES = 4u;

var<private> position: u32;
var<private> end_position: u32;
// The current entry, less the column tiles that were visited.
var<private> entry: u32;

fn start_walk(vec4_index: u32, split: u32) {
    let span = SPAN_WORDS * (vec4_index / 4u);
    let entries = lists[span + 1u];
    let share = max((entries + params.window.splits - 1u) / params.window.splits, MIN_SPLIT_ENTRIES);
    position = lists[span] + split * share;
    end_position = lists[span] + min((split + 1u) * share, entries);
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

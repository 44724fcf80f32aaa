// The kernel that lists every pair whose score exceeds its row's threshold, as (row, column, score) in no
// particular order. The host gives a dispatch no more pairs than the list can hold. `common/scan.wgsl` has
// the loop.

struct Params {
    @size(64) window: Window,
    // The maximum number of pairs, each with a score above its row's threshold, that the output list can
    // hold.
    capacity: u32,
}

struct Entry {
    row: u32,
    column: u32,
    score: f32,
}

struct List {
    len: atomic<u32>,
    entries: array<Entry>,
}

@group(0) @binding(2) var<storage, read_write> list: List;
@group(0) @binding(7) var<storage, read> row_floors: array<vec4f>;

fn floors(vec4_index: u32) -> vec4f {
    return row_floors[vec4_index];
}

// Appends a pair to the output list. If the list is full it only increments the length, so that the host sees
// the overflow.
fn record_hit(row: u32, column: u32, score: f32) {
    let at = atomicAdd(&list.len, 1u);
    if at < params.capacity {
        list.entries[at] = Entry(row, column, score);
    }
}

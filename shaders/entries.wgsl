// Lists every score above its row's floor. The host gives a dispatch no more pairs than the list holds.

struct Params {
    @size(64) window: Window,
    // Entries that the list has room for.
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

fn found(row: u32, column: u32, score: f32) {
    let at = atomicAdd(&list.len, 1u);
    if at < params.capacity {
        list.entries[at] = Entry(row, column, score);
    }
}

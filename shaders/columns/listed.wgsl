// Each band of 16 rows visits its own list of strips.

// The first band here, then the start and the length of each band's list, then the lists.
@group(0) @binding(6) var<storage, read> lists: array<u32>;

fn list_of(quad: u32) -> vec2u {
    let at = 1u + 2u * (quad / 4u - lists[0]);
    return vec2u(lists[at], lists[at + 1u]);
}

fn strip_at(position: u32) -> u32 {
    return lists[position];
}

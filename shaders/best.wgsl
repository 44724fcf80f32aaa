// The top-k kernel: it finds the k highest-scoring columns of each row, within one split (subset) of the
// columns. Each (row, split) has a binary min-heap, whose root is the worst of its k matches. The host fills
// the heaps with unreachable scores beforehand, and merges a row's heaps afterwards. `common/scan.wgsl` has
// the loop.

struct Params {
    @size(64) window: Window,
    // The number of vec4s (4 rows each) whose top-k heaps the buffer holds at a time, for each split (subset)
    // of the columns. A row's heap is found from its index modulo 4 · heap_vec4s.
    heap_vec4s: u32,
    // The number of highest-scoring columns kept for each row, which is the size of each heap.
    k: u32,
}

struct Match {
    score: f32,
    column: u32,
}

@group(0) @binding(2) var<storage, read_write> heaps: array<Match>;

// Returns the index in `heaps` of the root of this row's top-k heap, for this thread's split (subset) of the
// columns.
fn root(row: u32) -> u32 {
    let rows = 4u * params.heap_vec4s;
    return (thread_split * rows + row % rows) * params.k;
}

// Returns the score that a column must exceed to enter the top-k heap of each of four rows: the lowest score
// kept so far.
fn floors(vec4_index: u32) -> vec4f {
    let row = 4u * vec4_index;
    let roots = vec4u(root(row), root(row + 1u), root(row + 2u), root(row + 3u));
    return vec4f(heaps[roots.x].score, heaps[roots.y].score, heaps[roots.z].score, heaps[roots.w].score);
}

// Returns whether match `a` ranks below match `b`. Of two equal scores, the one with the higher column index
// ranks lower.
fn worse(a: Match, b: Match) -> bool {
    return a.score < b.score || (a.score == b.score && a.column > b.column);
}

// Offers a column to the row's top-k heap: if it ranks above the root (the worst match kept), it replaces the
// root and is sifted down.
fn record_hit(row: u32, column: u32, score: f32) {
    let heap = root(row);
    let entry = Match(score, column);
    if !worse(heaps[heap], entry) {
        return;
    }
    var node = 0u;
    while 2u * node + 1u < params.k {
        let left = 2u * node + 1u;
        let right = min(left + 1u, params.k - 1u);
        let child = select(left, right, worse(heaps[heap + right], heaps[heap + left]));
        if !worse(heaps[heap + child], entry) {
            break;
        }
        heaps[heap + node] = heaps[heap + child];
        node = child;
    }
    heaps[heap + node] = entry;
}

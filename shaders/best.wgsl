// The k best columns of each row within one split of the columns, in a binary heap whose root is the worst of them. The
// host fills the heaps with unreachable scores, and merges the heaps of a row's splits.

struct Params {
    @size(64) window: Window,
    // For each split in turn, `heaps` holds the heaps of this many vec4s, from a multiple of it on.
    heap_vec4s: u32,
    // Entries in a heap.
    k: u32,
}

struct Match {
    score: f32,
    column: u32,
}

@group(0) @binding(2) var<storage, read_write> heaps: array<Match>;

fn root(row: u32) -> u32 {
    let rows = 4u * params.heap_vec4s;
    return (own_split * rows + row % rows) * params.k;
}

fn floors(vec4_index: u32) -> vec4f {
    let row = 4u * vec4_index;
    let roots = vec4u(root(row), root(row + 1u), root(row + 2u), root(row + 3u));
    return vec4f(heaps[roots.x].score, heaps[roots.y].score, heaps[roots.z].score, heaps[roots.w].score);
}

// Among equal scores the later column is worse.
fn worse(a: Match, b: Match) -> bool {
    return a.score < b.score || (a.score == b.score && a.column > b.column);
}

fn found(row: u32, column: u32, score: f32) {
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

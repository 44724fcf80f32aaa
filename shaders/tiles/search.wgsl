// The tile search kernel, for kernel truncation: it finds the column tiles that can hold mass for each cell
// of the rows' k-d tree, one level of the tree at a time from the top. It is the GPU version of
// `BoxTileSearch` in `ops/truncation/search.rs`, which derives the bounds.
//
// One workgroup filters the list of one parent cell for its four children, which are the lanes of a vec4f.
// Each thread tests a contiguous range of the parent's entries. A child keeps a column j if
//
//     ceiling_j ≥ logsumexp_k(floor_k) + log₂(tolerance / candidate columns) / inverse_temperature,
//
// where floor and ceiling are lower and upper bounds on a column's score over the child's bounding box.
//
// A child whose list would exceed its capacity reuses its parent's list. So the memory is fixed, and no
// result depends on the timing of threads.

struct Params {
    @size(64) window: Window,
    // The index, within its level of the k-d tree, of the parent cell that this dispatch's first workgroup
    // handles.
    first_parent: u32,
    // The number of cells in the level of the rows' k-d tree whose tile lists are being built.
    children: u32,
    // The offset in `lists`, in words, of the spans of the parent cells in the k-d tree. A span is three
    // words: the offset, entry count and tile count of a cell's list of column tiles that may hold mass.
    parent_spans: u32,
    // The distance, in words, between the descriptors of consecutive parent cells' tile lists. It is 0 at the
    // top level of the k-d tree, where all parents share the list of every column tile.
    parent_stride: u32,
    // The offsets in `lists`, in words, at which this level of the k-d tree writes its cells' spans (list
    // descriptors) and their lists of column tiles.
    child_spans: u32,
    child_lists: u32,
    // The maximum number of entries (up to 8 column tiles each) in the tile list of one child cell of the k-d
    // tree. A child that needs more reuses its parent's list.
    capacity: u32,
    // The index, among the bounding boxes of the k-d tree's parent cells in `boxes`, of this level's first
    // parent.
    first_box: u32,
    // log₂ of the fraction of the truncation tolerance that this level of the tree may use.
    log_share: f32,
}

@group(0) @binding(2) var<storage, read_write> lists: array<u32>;
// The bounding boxes of the k-d tree. For each parent cell: DIMENSION vec4fs of centres and then DIMENSION of
// half-widths, with one of its four children in each lane.
@group(0) @binding(3) var<storage, read> boxes: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;
@group(0) @binding(5) var<storage, read> bias: array<vec4f>;
// Scratch memory for the tile search, with one word for each entry of each parent cell's list: four 8-bit
// masks, which say which of the entry's eight column tiles each child cell keeps.
@group(0) @binding(6) var<storage, read_write> masks: array<u32>;

// A k-d tree cell whose tile list is over this many times the capacity of a child's list is not searched,
// because few of its children's lists would fit. The children then reuse the parent's list.
const MAX_SHRINKAGE = 4u;
const IS_SQUARED_DISTANCE = ADDITIVE && SUMS_SQUARES;
// The bit position, within a word of `masks`, of the 8-bit mask of kept column tiles for each of a k-d tree
// cell's four children.
const LANE_SHIFTS = vec4u(0u, 8u, 16u, 24u);

// The number of entries of the parent cell's tile list that each thread keeps for each of the four child
// cells. A prefix sum over it gives each thread its place in the children's lists.
var<workgroup> kept_entries: array<vec4u, THREADS>;

var<private> centre: Coordinates;
var<private> half_width: Coordinates;
// For each child cell of the k-d tree, the mean position of the columns, weighted by their mass in a row at
// the cell's centre. It is measured from the first child's centre, and used only in the bound for the squared
// distance.
var<private> mean: Coordinates;
// The coordinates of the four columns that the tile search is testing. Loading four at a time, instead of a
// column tile's eight, halves the registers needed.
var<private> y: Coordinates;
var<private> vec4_bias: vec4f;

// Returns the 8-bit mask of kept column tiles in a tile list's entry with each bit doubled, so that there is
// one bit for each vec4 (4 columns) instead of one for each column tile (8 columns).
fn vec4_mask(entry: u32) -> u32 {
    var bits = entry & MASK;
    bits = (bits | (bits << 4u)) & 0x0f0fu;
    bits = (bits | (bits << 2u)) & 0x3333u;
    return 3u * ((bits | (bits << 1u)) & 0x5555u);
}

// Loads the coordinates and biases of four columns into `y` and `vec4_bias`. Of the 64 columns that the tile
// list's `entry` covers, they are the four that the lowest set bit of `vec4s` selects.
fn load_lowest_vec4(entry: u32, vec4s: u32) {
    let vec4_index = 16u * (entry >> 8u) + firstTrailingBit(vec4s);
    let at = panel_offset(vec4_index, params.window.lines);
    for (var k = 0u; k < DIMENSION; k++) {
        y[k] = columns[at + 4u * k];
    }
    vec4_bias = bias[params.window.bias_offset + vec4_index];
}

// Returns, for each of the four child cells, a lower bound on the score of the loaded column `lane` over the
// cell's rows. Under the squared distance it returns the score at the cell's centre instead, and
// `ceiling_score` accounts for the term that is linear in the row.
fn floor_score(lane: u32) -> vec4f {
    var sum = vec4f(0.0);
    for (var k = 0u; k < DIMENSION; k++) {
        let offset = y[k][lane] - centre[k];
        sum = add_term(sum, select(abs(offset) + half_width[k], offset, IS_SQUARED_DISTANCE), 0.0);
    }
    return vec4_bias[lane] - cost(-sum);
}

// Returns, for each of the four child cells, an upper bound on the score of the loaded column `lane` over the
// cell's rows. Under the squared distance the bound omits terms common to a whole row, as `floor_score` does.
fn ceiling_score(lane: u32) -> vec4f {
    var sum = vec4f(0.0);
    if IS_SQUARED_DISTANCE {
        for (var k = 0u; k < DIMENSION; k++) {
            sum += abs((y[k][lane] - centre[k].x) - mean[k]) * half_width[k];
        }
        return floor_score(lane) + 2.0 * sum;
    }
    for (var k = 0u; k < DIMENSION; k++) {
        sum = add_term(sum, max(abs(y[k][lane] - centre[k]) - half_width[k], vec4f(0.0)), 0.0);
    }
    return vec4_bias[lane] - cost(-sum);
}

// Returns, for each of a k-d tree cell's four children, the log-sum-exp of the lower bounds `floor_score`
// over the columns in the parent's tile list, from which the threshold for dropping a column is set. It also
// sets `mean`. Every thread must call it, with its own range first..end of the list's entries.
fn log_sum_of_floors(thread: u32, first: u32, end: u32) -> vec4f {
    let inverse_temperature = pass_state.inverse_temperature;
    var top = vec4f(LOWEST);
    var total = vec4f(0.0);
    mean = Coordinates();
    for (var at = first; at < end; at++) {
        let entry = lists[at];
        for (var vec4s = vec4_mask(entry); vec4s != 0u; vec4s &= vec4s - 1u) {
            load_lowest_vec4(entry, vec4s);
            let floors = mat4x4f(floor_score(0u), floor_score(1u), floor_score(2u), floor_score(3u));
            let previous = top;
            top = max(max(max(max(top, floors[0]), floors[1]), floors[2]), floors[3]);
            let decay = exp2((previous - top) * inverse_temperature);
            total *= decay;
            for (var k = 0u; k < DIMENSION; k++) {
                mean[k] *= decay;
            }
            for (var lane = 0u; lane < LANES; lane++) {
                let weight = exp2((floors[lane] - top) * inverse_temperature);
                total += weight;
                for (var k = 0u; k < DIMENSION; k++) {
                    mean[k] += weight * (y[k][lane] - centre[k].x);
                }
            }
        }
    }
    let highest = workgroup_max(thread, top);
    let rescale = exp2((top - highest) * inverse_temperature);
    total = max(workgroup_sum(thread, rescale * total), vec4f(1.0));
    for (var k = 0u; k < DIMENSION; k++) {
        mean[k] = workgroup_sum(thread, rescale * mean[k]) / total;
    }
    return highest + log2(total) / inverse_temperature;
}

// Builds the lists of column tiles that can hold mass for the four children of cell `parent` in the rows' k-d
// tree, by filtering the parent's list.
fn search(parent: u32, thread: u32) {
    let first_box = 2u * DIMENSION * (params.first_box + parent);
    for (var k = 0u; k < DIMENSION; k++) {
        centre[k] = boxes[first_box + k];
        half_width[k] = boxes[first_box + DIMENSION + k];
    }
    let span = params.parent_spans + params.parent_stride * parent;
    let inherited = vec3u(lists[span], lists[span + 1u], lists[span + 2u]);
    let is_searched = inherited.y <= MAX_SHRINKAGE * params.capacity;
    let entries = select(0u, inherited.y, is_searched);
    let thread_entries = (entries + THREADS - 1u) / THREADS;
    let first = min(thread * thread_entries, entries);
    let end = min(first + thread_entries, entries);

    // Divide this level's truncation tolerance equally among the parent's columns. A column is dropped if its
    // fraction of a row's mass is surely below its part.
    let log_part = pass_state.log_tolerance + params.log_share - log2(8.0 * f32(max(inherited.z, 1u)));
    var threshold = log_sum_of_floors(thread, inherited.x + first, inherited.x + end)
        + log_part / pass_state.inverse_temperature;
    // Lower the score threshold for dropping a column by a few rounding errors, because the reductions
    // compute the same scores in a different order.
    threshold = max(threshold - 1e-6 * (abs(threshold) + 1.0), vec4f(UNREACHABLE));

    let first_mask = MAX_SHRINKAGE * params.capacity * parent;
    var count = vec4u(0u);
    var column_tiles = vec4u(0u);
    for (var index = first; index < end; index++) {
        var kept = vec4u(0u);
        let entry = lists[inherited.x + index];
        for (var vec4s = vec4_mask(entry); vec4s != 0u; vec4s &= vec4s - 1u) {
            load_lowest_vec4(entry, vec4s);
            var highest = vec4f(LOWEST);
            for (var lane = 0u; lane < LANES; lane++) {
                highest = max(highest, ceiling_score(lane));
            }
            kept |= select(vec4u(0u), vec4u(1u << (firstTrailingBit(vec4s) / 2u)), highest >= threshold);
        }
        let shifted = kept << LANE_SHIFTS;
        masks[first_mask + index] = shifted.x | shifted.y | shifted.z | shifted.w;
        count += min(kept, vec4u(1u));
        column_tiles += countOneBits(kept);
    }

    kept_entries[thread] = count;
    let all_column_tiles = vec4u(workgroup_sum(thread, vec4f(column_tiles)));
    var before = vec4u(0u);
    var all_entries = vec4u(0u);
    for (var other = 0u; other < THREADS; other++) {
        before = select(before, all_entries, other == thread);
        all_entries += kept_entries[other];
    }
    let child = 4u * parent + vec4u(0u, 1u, 2u, 3u);
    let exists = child < vec4u(params.children);
    let fits = select(vec4(false), all_entries <= vec4u(params.capacity), is_searched);
    let start = params.child_lists + params.capacity * child;

    var next = start + before;
    for (var index = first; index < end; index++) {
        let group = lists[inherited.x + index] & ~MASK;
        let kept = (vec4u(masks[first_mask + index]) >> LANE_SHIFTS) & vec4u(MASK);
        for (var lane = 0u; lane < LANES; lane++) {
            if exists[lane] && fits[lane] && kept[lane] != 0u {
                lists[next[lane]] = group | kept[lane];
            }
        }
        next += min(kept, vec4u(1u));
    }
    if thread == 0u {
        let at = params.child_spans + SPAN_WORDS * child;
        for (var lane = 0u; lane < LANES; lane++) {
            let child_span =
                select(inherited, vec3u(start[lane], all_entries[lane], all_column_tiles[lane]), fits[lane]);
            if exists[lane] {
                lists[at[lane]] = child_span.x;
                lists[at[lane] + 1u] = child_span.y;
                lists[at[lane] + 2u] = child_span.z;
            }
        }
    }
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    if pass_state.side == params.window.side && pass_state.searches == 1u {
        search(params.first_parent + group.x, thread);
    }
    finish(thread);
}

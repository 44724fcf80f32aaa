// One level of the search for the tiles that matter. It is the twin of `TileTruncation` in `ops/truncation/search.rs`,
// which derives the bounds. A workgroup takes one cell, and its four children are the lanes of a vec4f. Each thread
// takes a run of the cell's entries.
//
// A child whose list would not fit its room shares its parent's, so memory is fixed and no result depends on timing.

struct Params {
    @size(64) window: Window,
    // The first parent of this dispatch, and the children of the whole level.
    first_parent: u32,
    children: u32,
    // Where the parents' spans start, and the words between two. The top level's parents share one.
    parent_spans: u32,
    parent_stride: u32,
    // Where the children's spans and lists start, and the entries that a child has room for.
    child_spans: u32,
    child_lists: u32,
    capacity: u32,
    // The level's first parent in `boxes`.
    first_box: u32,
    // log₂ of the share of the truncation tolerance that this level spends.
    log_share: f32,
}

@group(0) @binding(2) var<storage, read_write> lists: array<u32>;
// For each parent, its children's centres along each axis, and then their half-widths.
@group(0) @binding(3) var<storage, read> boxes: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;
@group(0) @binding(5) var<storage, read> bias: array<vec4f>;
// For each entry of each parent, the four children's masks.
@group(0) @binding(6) var<storage, read_write> masks: array<u32>;

// A parent with over this many times a child's room is not searched: few of its children would fit.
const MAX_SHRINKAGE = 4u;
const IS_SQUARED_DISTANCE = ADDITIVE && SUMS_SQUARES;
const LANE_SHIFTS = vec4u(0u, 8u, 16u, 24u);

var<workgroup> kept_entries: array<vec4u, THREADS>;

var<private> centre: Coordinates;
var<private> half_width: Coordinates;
// The columns' mean under each child's shares, less the first child's centre.
var<private> mean: Coordinates;
// The current vec4 of columns. Taking half a column tile at a time halves the registers.
var<private> y: Coordinates;
var<private> vec4_bias: vec4f;

// An entry's mask with two bits for each column tile, one for each of its vec4s.
fn vec4_mask(entry: u32) -> u32 {
    var bits = entry & MASK;
    bits = (bits | (bits << 4u)) & 0x0f0fu;
    bits = (bits | (bits << 2u)) & 0x3333u;
    return 3u * ((bits | (bits << 1u)) & 0x5555u);
}

fn load_lowest_vec4(entry: u32, vec4s: u32) {
    let vec4_index = 16u * (entry >> 8u) + firstTrailingBit(vec4s);
    let at = slot(vec4_index, params.window.lines);
    for (var k = 0u; k < DIMENSION; k++) {
        y[k] = columns[at + 4u * k];
    }
    vec4_bias = bias[params.window.bias_offset + vec4_index];
}

// The score that a column reaches from every row of each child, up to the term that is linear in the row.
fn floor_score(lane: u32) -> vec4f {
    var sum = vec4f(0.0);
    for (var k = 0u; k < DIMENSION; k++) {
        let offset = y[k][lane] - centre[k];
        sum = add_term(sum, select(abs(offset) + half_width[k], offset, IS_SQUARED_DISTANCE), 0.0);
    }
    return vec4_bias[lane] - cost(-sum);
}

// A column's highest score over each child, on the same scale.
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

// The log-sum-exp of the floors over the parent's column tiles. It also sets the means.
fn log_total(thread: u32, first: u32, end: u32) -> vec4f {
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
    let share = exp2((top - highest) * inverse_temperature);
    total = max(workgroup_sum(thread, share * total), vec4f(1.0));
    for (var k = 0u; k < DIMENSION; k++) {
        mean[k] = workgroup_sum(thread, share * mean[k]) / total;
    }
    return highest + log2(total) / inverse_temperature;
}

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
    let share = (entries + THREADS - 1u) / THREADS;
    let first = min(thread * share, entries);
    let end = min(first + share, entries);

    // Each candidate column may hold an equal part of this level's tolerance.
    let log_part = pass_state.log_tolerance + params.log_share - log2(8.0 * f32(max(inherited.z, 1u)));
    var threshold = log_total(thread, inherited.x + first, inherited.x + end) + log_part / pass_state.inverse_temperature;
    // The kernels compute the same scores in another order, so allow for a few roundings.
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
            let own = select(inherited, vec3u(start[lane], all_entries[lane], all_column_tiles[lane]), fits[lane]);
            if exists[lane] {
                lists[at[lane]] = own.x;
                lists[at[lane] + 1u] = own.y;
                lists[at[lane] + 2u] = own.z;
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

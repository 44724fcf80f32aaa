// Sums and maxima over a problem's points, which several workgroups may share.
//
// A kernel is a series of *walks* over the points, each of which may end in reductions that the next depends on. One
// workgroup takes them all in one dispatch. Several take a dispatch for each walk, in which they run the whole kernel:
//
// - an earlier walk visits no point, and its reductions join what each workgroup left in scratch memory;
// - the dispatch's own walk visits the workgroup's share of the points, and leaves its reductions there;
// - a later walk visits no point, and its results are not used.
//
// A last dispatch, of one workgroup, has every walk behind it and stores the state. A thread takes the same vec4s in each
// walk. The kernel defines `scratch` and `set_scratch`, and its `Params` start with this.
struct Spread {
    // The workgroups that share a problem: at most THREADS.
    groups: u32,
    // The walk of this dispatch, or LAST_DISPATCH.
    walk: u32,
    // Where the scratch memory starts in its buffer, in vec4fs.
    scratch: u32,
}

const LAST_DISPATCH = 0xffffu;

var<private> thread: u32;
// This workgroup's number among the problem's.
var<private> own_group: u32;
// Whether the problem is due at all, and the walks and the reductions that have ended.
var<private> has_turn: bool;
var<private> walks: u32;
var<private> reductions: u32;

fn first_vec4() -> u32 {
    return own_group * THREADS + thread;
}

fn vec4_step() -> u32 {
    return params.spread.groups * THREADS;
}

fn is_walking() -> bool {
    return has_turn && (params.spread.groups == 1u || walks == params.spread.walk);
}

fn is_walk_over() -> bool {
    return has_turn && params.spread.groups > 1u && walks < params.spread.walk;
}

fn end_walk() {
    walks++;
}

// Whether this is the one thread that may change the problem's state.
fn keeps_state() -> bool {
    return has_turn && thread == 0u && params.spread.walk == LAST_DISPATCH;
}

fn scratch_slot(group: u32) -> u32 {
    return params.spread.scratch + reductions * params.spread.groups + group;
}

// What this thread brings to the next reduction: `own`, or once the walk is over, one workgroup's result.
fn part_of(own: vec4f) -> vec4f {
    if is_walk_over() && thread < params.spread.groups {
        return scratch(scratch_slot(thread));
    }
    return own;
}

fn problem_reduce(part: vec4f, is_sum: bool) -> vec4f {
    let result = workgroup_reduce(thread, part, is_sum, is_walking() || is_walk_over());
    if is_walking() && params.spread.groups > 1u && thread == 0u {
        set_scratch(scratch_slot(own_group), result);
    }
    reductions++;
    return result;
}

// Each takes a value from `part_of`, which it may have scaled.
fn problem_sum(part: vec4f) -> vec4f {
    return problem_reduce(part, true);
}

fn problem_max(part: vec4f) -> vec4f {
    return problem_reduce(part, false);
}

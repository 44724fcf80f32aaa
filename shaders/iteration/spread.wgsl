// Sums and maxima over all of a problem's points, for the update kernels. A large problem is shared among
// several workgroups, which can synchronise only between dispatches.
//
// A kernel is a sequence of *walks*: loops over the points, each of which may end in reductions that the next
// walk depends on. With one workgroup, one dispatch runs all the walks. With several, the host dispatches the
// whole kernel once per walk, and in each dispatch:
//
// - an earlier walk visits no points, and its reductions combine the workgroups' results from scratch memory;
// - the dispatch's own walk visits this workgroup's points, and writes its reductions to scratch memory;
// - a later walk visits no points, and its results are ignored.
//
// A final dispatch of one workgroup replays the reductions of all the walks, and stores the state. A thread
// visits the same vec4s in every walk. The kernel defines `scratch` and `set_scratch`.

// How an update kernel's loops over the points (walks) are divided among workgroups and dispatches. It is the
// first field of the kernel's `Params`.
struct Spread {
    // The number of workgroups that share one problem. It is at most THREADS, because one thread reads each
    // workgroup's partial result.
    groups: u32,
    // The index of the walk (loop over the points) that this dispatch executes when several workgroups share
    // a problem, or LAST_DISPATCH for the final one, which stores the results.
    walk: u32,
    // The offset, in vec4fs, of the scratch memory that holds the workgroups' partial reductions.
    scratch: u32,
}

// The value of `Spread.walk` in the last of an update kernel's dispatches, which stores the iteration's
// scalar state. With one workgroup per problem, that is the only dispatch.
const LAST_DISPATCH = 0xffffu;

var<private> thread: u32;
// The index of this workgroup among those that share the problem.
var<private> group_index: u32;
// Whether this kernel has work to do for the problem. If not, it only runs through its barriers and changes
// nothing.
var<private> is_active: bool;
// The number of walks (loops over the points) that this thread has run or skipped so far in the kernel. It
// tells a dispatch when it has reached the one walk that it executes.
var<private> finished_walks: u32;
// The number of sums and maxima over the problem's points that this thread has passed so far in the kernel.
// It selects the scratch memory for the workgroups' parts of the next one.
var<private> finished_reductions: u32;

fn first_vec4() -> u32 {
    return group_index * THREADS + thread;
}

fn vec4_step() -> u32 {
    return params.spread.groups * THREADS;
}

// Returns whether this dispatch executes the current walk (loop over the points), rather than skipping it.
fn is_walking() -> bool {
    return is_active && (params.spread.groups == 1u || finished_walks == params.spread.walk);
}

// Returns whether an earlier dispatch executed the current walk (loop over the points), so that its partial
// results are in scratch memory.
fn is_walk_finished() -> bool {
    return is_active && params.spread.groups > 1u && finished_walks < params.spread.walk;
}

fn end_walk() {
    finished_walks++;
}

// Returns whether this is the one thread that writes the problem's state: thread 0 of the kernel's final
// dispatch.
fn is_state_writer() -> bool {
    return is_active && thread == 0u && params.spread.walk == LAST_DISPATCH;
}

// Returns the index in scratch memory of workgroup `group`'s partial result for the next reduction.
fn scratch_offset(group: u32) -> u32 {
    return params.spread.scratch + finished_reductions * params.spread.groups + group;
}

// Returns this thread's input to the next sum or maximum over a problem's points. Normally that is
// `local_value`. If an earlier dispatch already ran this loop over the points, thread g instead supplies
// workgroup g's stored partial result.
fn reduction_input(local_value: vec4f) -> vec4f {
    if is_walk_finished() && thread < params.spread.groups {
        return scratch(scratch_offset(thread));
    }
    return local_value;
}

// Returns the sum (if `is_sum`) or the maximum of `part` over the workgroup. If several workgroups share the
// problem, the result is partial at first, and is saved in scratch memory for later dispatches to combine.
fn problem_reduce(part: vec4f, is_sum: bool) -> vec4f {
    let result = workgroup_reduce(thread, part, is_sum, is_walking() || is_walk_finished());
    if is_walking() && params.spread.groups > 1u && thread == 0u {
        set_scratch(scratch_offset(group_index), result);
    }
    finished_reductions++;
    return result;
}

// Returns the sum over all the threads that share the problem. `part` must come from `reduction_input`, and
// may have been rescaled since.
fn problem_sum(part: vec4f) -> vec4f {
    return problem_reduce(part, true);
}

// Returns the maximum over all the threads that share the problem. `part` must come from `reduction_input`.
fn problem_max(part: vec4f) -> vec4f {
    return problem_reduce(part, false);
}

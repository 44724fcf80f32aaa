// The parameters, state and buffers of the update kernels, which do the O(N) work of a Sinkhorn iteration
// between its two passes. They are the GPU version of `solve/sinkhorn/mod.rs`. One iteration is
//
//     pass over a's rows, `plain_update.wgsl` for a, pass over b's rows, `mixed_update.wgsl` for b.
//
// A problem is handled by one workgroup or, if it is large, by several (see `spread.wgsl`). Every thread
// keeps an identical private copy of the state. No thread returns early, so every barrier is reached: when
// the kernel has nothing to do for a problem, its loops over the points are empty.

struct Params {
    @size(16) spread: Spread,
    // The number of vec4s (4 points each) reserved for one problem on side a, and on side b.
    slot_vec4s_a: u32,
    slot_vec4s_b: u32,
    // The number of vec4s (4 points each) of all the batch's problems together on side a, and on side b.
    vec4s_a: u32,
    vec4s_b: u32,
    // The maximum number of function evaluations in the search for the optimal translation of the potentials.
    // 0 disables the translation, and 1 means that the first Newton step is exact, as under KL.
    translation_steps: u32,
    // 1 if Anderson acceleration is enabled.
    mixes: u32,
    // 1 if the problem is symmetric, so that both sides share one potential and an iteration needs only one
    // pass.
    is_symmetric: u32,
    // 1 if each full pass also samples a few columns per row, so that cheap inexact Sinkhorn steps on that
    // sample can run between full iterations.
    allows_inexact: u32,
    // INEXACT if this dispatch is part of an inexact step on the sampled kernel, and 0 if it is part of a
    // full iteration.
    inexact: u32,
}

const SIDE_a = 0u;
const SIDE_b = 1u;
// The sign with which the translation `State.shift` enters each side's potential: it is added to a's and
// subtracted from b's.
const SIGN_a = 1.0;
const SIGN_b = -1.0;
// A stage number that matches no real stage of ε-annealing. It marks a softmin or tile lists as not yet
// computed.
const NO_STAGE = 0xffffu;

// The settings and the progress of one problem's Sinkhorn iterations. The host initialises it, and reads it
// back after each burst. Its layout is mirrored by `IterationState` in `params.rs`.
struct State {
    // The ε of the final stage of annealing, in kernel units.
    last_epsilon: f32,
    // The residual at which the final stage has converged.
    tolerance: f32,
    // The residual at which an earlier stage of annealing ends, unless `tolerance` is larger.
    stage_tolerance: f32,
    // The fraction of a row's mass that a pass may skip, as a multiple of the residual tolerance at the
    // current stage of ε-annealing. 0 means dense passes.
    truncation_share: f32,
    max_stage_iterations: u32,
    max_iterations: u32,
    // At the final ε, the iterations stop as STUCK if the residual has not fallen by the fraction
    // `min_improvement` within `patience` iterations.
    min_improvement: f32,
    patience: u32,
    // The two constants of each side's penalty that all its points share: the logs of a range's bounds, or
    // 1 / (1 − s) and 0 for a power entropy of exponent s, and otherwise zeros. They come from
    // `Entropy::shader_constants`.
    first_constant_a: f32,
    second_constant_a: f32,
    first_constant_b: f32,
    second_constant_b: f32,
    column_tiles_a: u32,
    column_tiles_b: u32,

    // Why the iterations have stopped: one of the codes in `stop.wgsl`, or RUNNING.
    stop: u32,
    iterations: u32,
    // The current stage of ε-annealing, which counts down to 0: ε = 2^stage · last_epsilon.
    stage: u32,
    stage_iterations: u32,
    // The translation accumulated so far: a's potential is its stored value plus `shift`, and b's is its
    // stored value minus `shift`.
    shift: f32,
    // The stage of ε-annealing at which each side's stored softmin was computed, or NO_STAGE. Only a softmin
    // from the current stage can bound the next pass's scores.
    softmin_stage_a: u32,
    softmin_stage_b: u32,
    // The stage of ε-annealing at which each side's lists of the tiles that hold mass were built, or
    // NO_STAGE. Lists from another stage are rebuilt.
    listed_stage_a: u32,
    listed_stage_b: u32,
    // For detecting a stall, the residual at the last iteration that improved it by the fraction
    // `min_improvement`. It is FAR until annealing reaches the final ε.
    last_improved: f32,
    // The number of iterations since the residual last improved by the fraction `min_improvement`.
    waited: u32,

    // The annealing stage of the last iterate that Anderson's safeguard accepted. The other `accepted_`
    // fields describe the same iterate.
    accepted_stage: u32,
    accepted_shift: f32,
    // The log of the plan's total mass at the last accepted iterate.
    accepted_log_mass: f32,
    accepted_residual: f32,
    // The error from rounding and truncation in the dual objective at the last accepted iterate, per unit of
    // mass. Smaller changes of the dual are treated as noise.
    accepted_uncertainty: f32,
    // The potentials' translation, `shift`, after the plain (unaccelerated) step from the last accepted
    // iterate. It is restored if the Anderson mixture is rejected.
    plain_shift: f32,
    // The number of plain steps recorded in Anderson's history since it was last cleared.
    steps: u32,
    // The number of consecutive iterations in which the potential has drifted at a constant rate, which
    // Anderson mixing cannot cancel. Each one doubles the step along that drift.
    drifts: u32,
    // 1 if the current iterate is an Anderson mixture or the result of inexact steps on a sampled kernel, and
    // so must pass the safeguard on the dual objective before it is accepted.
    is_mixed: u32,

    // The total number of inexact steps so far: cheap Sinkhorn steps on a sampled kernel, between full
    // iterations. This field and those below belong to `defect_correction.wgsl`.
    inexact_steps: u32,
    // The number of inexact steps (on a sampled kernel) in the current round, which is the run of them
    // between two full iterations.
    round_inexact_steps: u32,
    // 1 from the start of a round of inexact steps (on a sampled kernel) until the next full iteration has
    // accepted or rejected its result.
    is_in_round: u32,
    // The residual at which the current round of inexact steps (on a sampled kernel) ends, and a full
    // iteration follows.
    round_target: f32,
    // The residual of the last accepted inexact step (on a sampled kernel), or at first of the full iteration
    // before them. An Anderson mixture that doubles it is rejected.
    round_residual: f32,
    // The residual at the last inexact step (on a sampled kernel) that improved it by IMPROVEMENT_RATIO.
    // `round_waited` counts the steps since, to end the round on a plateau.
    round_improved: f32,
    round_waited: u32,
    // The potentials' translation, `shift`, at the start of the round of inexact steps (on a sampled kernel).
    // It is restored if the round's result is rejected.
    round_shift: f32,
    // No round of inexact steps (on a sampled kernel) starts before this iteration number. It implements the
    // back-off after a round that made no progress.
    paused_until: u32,
    failed_rounds: u32,
}

struct LogEntry {
    residual: f32,
    stage: u32,
}

const LOG_LENGTH = 16u;

// One problem's record, which the host reads back after each burst of iterations.
struct Problem {
    state: State,
    // The ring buffer of differences between the potentials' translations in successive plain steps. Anderson
    // mixing combines them with the same coefficients as the potential's differences.
    shift_differences: array<f32, MEMORY>,
    // The residual and the stage of ε-annealing of the latest iterations, in a ring buffer indexed by
    // iteration number modulo LOG_LENGTH.
    log: array<LogEntry, LOG_LENGTH>,
}

// The indices of the sections of the buffer `vectors`, starting with the points' log weights. Each section
// has one number for every point of a, followed by one for every point of b.
const LOG_WEIGHT = 0u;
// The two sections of `vectors` with the parameters of each point's marginal penalty, such as 1/ρ under KL.
// They come from `Entropy::shader_parameters`.
const FIRST_PARAMETER = 1u;
const SECOND_PARAMETER = 2u;
const POTENTIAL = 3u;
const BIAS = 4u;
const SOFTMIN = 5u;
// The section of `vectors` with each side's bias as it was when the other side's lists of the tiles that hold
// mass were built. They are rebuilt once the bias has moved too far from it.
const LISTED_BIAS = 6u;
// The two sections of `vectors` with the potentials and softmins of the last iterate that Anderson's
// safeguard accepted, which the host reads back.
const ACCEPTED_POTENTIAL = 7u;
const ACCEPTED_SOFTMIN = 8u;

@group(0) @binding(2) var<storage, read_write> vectors: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> problems: array<Problem>;
@group(0) @binding(4) var<storage, read_write> pass_states: array<PassState>;

// The unit roundoff of f32, about 2⁻²⁴.
const ROUNDOFF = 6e-8;
const LOG2_E = 1.442695;
// The maximum slack, in log₂ units, of the upper bound on a row's scores that comes from its previous
// softmin. With a looser bound the sum of weights could underflow, so the pass finds the true maximum
// instead.
const MAX_TOP_ERROR = 40.0;

// The index, within the batch, of the problem that this workgroup handles.
var<private> problem: u32;
var<private> state: State;
var<private> pass_state: PassState;

fn scratch(at: u32) -> vec4f {
    return vectors[at];
}

fn set_scratch(at: u32, value: vec4f) {
    vectors[at] = value;
}

// Sets this thread's indices, and loads its private copies of the problem's state and pass state.
fn load_state(group: vec3u, thread_index: u32) {
    problem = group.x;
    group_index = group.y;
    thread = thread_index;
    state = problems[problem].state;
    pass_state = pass_states[problem];
}

// Ends the kernel: one thread writes the problem's state and pass state back. Every thread must call it.
fn store_state() {
    storageBarrier();
    if is_state_writer() {
        problems[problem].state = state;
        pass_states[problem] = pass_state;
    }
    finish(thread);
}

fn epsilon() -> f32 {
    return ldexp(state.last_epsilon, i32(state.stage));
}

// Returns the residual at which the current stage of ε-annealing ends.
fn tolerance() -> f32 {
    return select(max(state.tolerance, state.stage_tolerance), state.tolerance, state.stage == 0u);
}

// Returns the fraction of any row's mass that a pass may leave out at the current stage.
fn truncation_tolerance() -> f32 {
    return state.truncation_share * min(tolerance(), 1.0);
}

fn scalar_exp(x: f32) -> f32 {
    return capped_exp(vec4f(x)).x;
}

// The O(N) half of a Sinkhorn iteration, which runs between the passes. It is the twin of `solve/sinkhorn/mod.rs`.
//
// A problem has one workgroup or, if it is large, several: see `spread.wgsl`. Each thread keeps its own copy of the state,
// which is the same in all. Every barrier is always reached: a problem that is not due has no vec4s to visit.

struct Params {
    @size(16) spread: Spread,
    // The vec4s of one problem on each side, and those of all the problems.
    slot_vec4s_a: u32,
    slot_vec4s_b: u32,
    vec4s_a: u32,
    vec4s_b: u32,
    // The most evaluations in the search for a translation: 0 for none, and 1 where Newton's first step is exact.
    translation_steps: u32,
    mixes: u32,
    // 1 if one potential serves both sides.
    is_symmetric: u32,
    // 1 if true passes draw a sample for inexact steps. `inexact` is INEXACT in the dispatches that follow a inexact step's passes, and else 0.
    allows_inexact: u32,
    inexact: u32,
}

const SIDE_a = 0u;
const SIDE_b = 1u;
// The sign of the translation in each side's potential.
const SIGN_a = 1.0;
const SIGN_b = -1.0;
const NO_STAGE = 0xffffu;

struct State {
    // The settings, as `LoopSettings` has them, and the penalties' constants.
    last_epsilon: f32,
    tolerance: f32,
    stage_tolerance: f32,
    truncation_share: f32,
    max_stage_iterations: u32,
    max_iterations: u32,
    min_improvement: f32,
    patience: u32,
    first_constant_a: f32,
    second_constant_a: f32,
    first_constant_b: f32,
    second_constant_b: f32,
    column_tiles_a: u32,
    column_tiles_b: u32,

    stop: u32,
    iterations: u32,
    // ε is 2^stage times the last.
    stage: u32,
    stage_iterations: u32,
    // The translation so far. a's potential is this above its stored value, and b's this below.
    shift: f32,
    // The stage at which each side's last softmin, and its tile lists, were computed.
    softmin_stage_a: u32,
    softmin_stage_b: u32,
    listed_stage_a: u32,
    listed_stage_b: u32,
    // The residual at its last improvement, and the iterations since.
    last_improved: f32,
    waited: u32,

    // Of the last iterate that the safeguard accepted.
    accepted_stage: u32,
    accepted_shift: f32,
    accepted_log_mass: f32,
    accepted_residual: f32,
    accepted_uncertainty: f32,
    // The translation of the plain step from it.
    plain_shift: f32,
    // The plain steps in Anderson's memory, how many in a row were a drift, and whether the iterate is a mixture.
    steps: u32,
    drifts: u32,
    is_mixed: u32,

    // Of `defect_correction.wgsl`. The inexact steps in all, and in this round.
    inexact_steps: u32,
    round_inexact_steps: u32,
    // 1 from a round's start until a true iteration has judged it.
    is_in_round: u32,
    // The residual that ends the round, that of its last accepted inexact step, and that at its last improvement.
    round_target: f32,
    round_residual: f32,
    round_improved: f32,
    round_waited: u32,
    // The translation of the plain step that the round started from.
    round_shift: f32,
    // No round starts before this iteration.
    paused_until: u32,
    failed_rounds: u32,
}

struct LogEntry {
    residual: f32,
    stage: u32,
}

const LOG_LENGTH = 16u;

struct Problem {
    state: State,
    // The differences between successive `plain_shift`s, which are mixed as the potential's are.
    shift_differences: array<f32, MEMORY>,
    // The latest iterations, in a ring.
    log: array<LogEntry, LOG_LENGTH>,
}

// The sections of `vectors`. Each has a number for every point of a, and then of b.
const LOG_WEIGHT = 0u;
const FIRST_PARAMETER = 1u;
const SECOND_PARAMETER = 2u;
const POTENTIAL = 3u;
const BIAS = 4u;
const SOFTMIN = 5u;
// The bias that the other side's tile lists were found for.
const LISTED_BIAS = 6u;
const ACCEPTED_POTENTIAL = 7u;
const ACCEPTED_SOFTMIN = 8u;

@group(0) @binding(2) var<storage, read_write> vectors: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> problems: array<Problem>;
@group(0) @binding(4) var<storage, read_write> pass_states: array<PassState>;

const ROUNDOFF = 6e-8;
const LOG2_E = 1.442695;
// A pass sums relative to a bound on each row's top only if that is within this much, in log₂, so that no sum vanishes.
const MAX_TOP_ERROR = 40.0;

var<private> problem: u32;
var<private> state: State;
var<private> pass_state: PassState;

fn scratch(at: u32) -> vec4f {
    return vectors[at];
}

fn set_scratch(at: u32, value: vec4f) {
    vectors[at] = value;
}

fn load_state(group: vec3u, own_thread: u32) {
    problem = group.x;
    own_group = group.y;
    thread = own_thread;
    state = problems[problem].state;
    pass_state = pass_states[problem];
}

fn store_state() {
    storageBarrier();
    if keeps_state() {
        problems[problem].state = state;
        pass_states[problem] = pass_state;
    }
    finish(thread);
}

fn epsilon() -> f32 {
    return ldexp(state.last_epsilon, i32(state.stage));
}

// The residual that ends this stage.
fn tolerance() -> f32 {
    return select(max(state.tolerance, state.stage_tolerance), state.tolerance, state.stage == 0u);
}

fn truncation_tolerance() -> f32 {
    return state.truncation_share * min(tolerance(), 1.0);
}

fn scalar_exp(x: f32) -> f32 {
    return capped_exp(vec4f(x)).x;
}

fn both(x: vec4<bool>, y: vec4<bool>) -> vec4<bool> {
    return select(vec4(false), y, x);
}

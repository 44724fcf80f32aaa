// A barycenter on a fixed support. It is the twin of `barycenter/fixed/mod.rs`, in units of ε.
//
// Each *term* is a transport problem whose side a is the support: one for each member, and last, when debiasing, the
// support against itself. In an iteration each term takes its bias from the shared state, runs its passes and leaves a
// softmin, and `combine.wgsl` then makes the next state. Numbers are relative to levels that the host keeps in f64.

struct Progress {
    stop: u32,
    iterations: u32,
    // The terms that have left their softmin in this iteration.
    gathered: u32,
    // The lowest residual, that of the last state which the safeguard accepted, and that at the last improvement.
    lowest_residual: f32,
    accepted_residual: f32,
    last_improved: f32,
    waited: u32,
    // As in `iteration/state.wgsl`.
    steps: u32,
    drifts: u32,
    is_mixed: u32,
}

// In sections: the state, the softmins, the best state so far, and the softmins' mean. Each but the last has the
// support once for each member, and once more.
@group(0) @binding(7) var<storage, read_write> shared_numbers: array<Number>;
@group(0) @binding(8) var<storage, read_write> shared_progress: Progress;

// The state shared by the kernels that iterate a Sinkhorn barycenter on a fixed support. They are the GPU
// version of `barycenter/fixed/`, and work in units of ε.
//
// Each *term* is a transport problem whose side a is the support. There is one for each member (input
// measure) and, when debiasing, a last one of the support against itself. In each iteration, every term reads
// its bias from the shared state (`scatter.wgsl`), runs its passes, and writes back a softmin
// (`gather.wgsl`). `combine.wgsl` then computes the next state.
//
// All numbers are stored relative to *levels*: one large constant for each term, which the host keeps in f64.

struct Progress {
    // Why the iterations have stopped: one of the codes in `iteration/stop.wgsl`, or RUNNING.
    stop: u32,
    iterations: u32,
    // The number of the barycenter's transport problems that have written their softmin in the current
    // iteration. The iteration ends once all have.
    gathered: u32,
    // The lowest residual of any iteration so far.
    lowest_residual: f32,
    // The residual of the last iterate that Anderson's safeguard accepted.
    accepted_residual: f32,
    // For detecting a stall, the residual at the last iteration that improved it by the fraction
    // `min_improvement`. `waited` counts the iterations since.
    last_improved: f32,
    waited: u32,
    // The number of plain steps recorded in Anderson's history since it was last cleared.
    steps: u32,
    // The number of consecutive iterations in which the barycenter's iterate has drifted at a constant rate,
    // which Anderson mixing cannot cancel. Each one doubles the step along that drift.
    drifts: u32,
    // 1 if the current iterate is an Anderson mixture, and so is rejected if it doubles the last accepted
    // residual.
    is_mixed: u32,
}

// The barycenter's per-point data, in four sections: the current biases, the softmins, the best biases so
// far, and the mean of the softmins. The first three each have members + 1 vectors over the support, and the
// last has one.
@group(0) @binding(7) var<storage, read_write> shared_numbers: array<Number>;
@group(0) @binding(8) var<storage, read_write> shared_progress: Progress;

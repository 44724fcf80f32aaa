//! Decides when a solve switches from Sinkhorn iterations to Newton's method, to a coarse correction, or to
//! iterations in f64.
//!
//! A switch is made when it is estimated to cost less than the Sinkhorn iterations that remain:
//!
//! ```text
//! seconds(other method) < remaining iterations · seconds(one iteration)
//! ```
//!
//! For a cold start at a small ε, theory predicts the number of iterations. Otherwise as many are assumed to
//! remain as have been done. That is the break-even rule of the ski-rental problem, and wastes at most half
//! the time.
//!
//! Iterations are timed for their device and the other methods for the host, so a fast GPU keeps iterating
//! long after a CPU would have switched.

use super::passes::Strategy;
use super::path::Path;
use super::profile::DeviceProfile;

/// The number of pairs that a truncated pass is assumed to visit for each pair that holds mass, when its time
/// is estimated. The excess comes from visiting whole tiles.
const VISITS_PER_PAIR: f64 = 8.0;
/// When a truncated pass's time is estimated, the number of pairs that it is assumed to visit for each point,
/// in addition to those in proportion to the pairs that hold mass.
const VISITS_PER_ROW: f64 = 300.0;
/// The host's O(N) work in one Sinkhorn iteration, outside the passes, in seconds of one core per point.
const CONTROL_SECONDS: f64 = 100e-9;
/// The host's fixed overhead in one Sinkhorn iteration, in seconds of one core.
const ITERATION_SECONDS: f64 = 4e-6;
/// The O(N) work in one Sinkhorn iteration that runs entirely on a GPU, outside the passes, in seconds per
/// point.
const GPU_CONTROL_SECONDS: f64 = 5e-9;
/// The estimated time of one annealing stage of Newton's method, in seconds of one core per pair of its
/// sparse plan, before allowing for the Cholesky factor's fill-in.
const NEWTON_PAIR_SECONDS: f64 = 250e-9;
/// The estimated time of one annealing stage of Newton's method, in seconds of one core per point, in
/// addition to its time per pair.
const NEWTON_POINT_SECONDS: f64 = 3e-6;
/// The number of passes that each annealing stage of Newton's method needs to build its list of pairs.
const NEWTON_PASSES: f64 = 5.0;
/// The number of pairs per point in the sparse plan at which fill-in of the Cholesky factor is assumed to
/// double the time per pair of Newton's method.
const FILL_IN_PAIRS_PER_POINT: f64 = 24.0;
/// The number of cells into which a coarse correction (a multigrid-like step on the potentials' slow modes)
/// merges each side. It is small enough for the merged problem to list all its pairs.
pub(crate) const CORRECTION_CELLS: usize = 128;
/// The estimated time to sum the plan over merged cells in f64, for a coarse correction of the potentials, in
/// seconds of one core per pair of points.
const CORRECTION_PAIR_SECONDS: f64 = 4e-9;
/// The estimated time to compute the costs for a coarse correction of the potentials, in seconds of one core
/// per pair and per coordinate.
const CORRECTION_COORDINATE_SECONDS: f64 = 0.5e-9;
/// The estimated time to solve the small problem between merged cells in a coarse correction of the
/// potentials, in seconds of one core.
const MERGED_PROBLEM_SECONDS: f64 = 0.02;

/// Accelerated Sinkhorn takes about `COLD_START_FACTOR · √(blur / ε)` iterations from a cold start. `blur` is
/// the ε above which most pairs hold mass, which grows with the spread of the costs.
const COLD_START_FACTOR: f64 = 6.0;
/// The smallest predicted number of cold-start iterations that can trigger an early switch to Newton's
/// method. A smaller prediction is within the model's error, and is ignored.
const MIN_PREDICTED_ITERATIONS: f64 = 150.0;
/// The safety factor on the forecast of the remaining Sinkhorn iterations, when deciding whether to switch
/// method. The forecast extrapolates the last convergence rate, which tends to be optimistic.
const FORECAST_MARGIN: usize = 4;
/// The number of Sinkhorn iterations before a switch to Newton's method or a coarse correction is first
/// considered, unless slow convergence was predicted. Later reviews come each time the iteration count has
/// grown by a quarter, and at least half this number apart.
const FIRST_REVIEW: usize = 24;
/// The number of iterations after which a loop on the GPU first returns control to the host, so that a switch
/// to Newton's method or a coarse correction can be considered. Later returns come each time the count has
/// doubled.
const FIRST_RECALL: usize = 160;
/// The number of Sinkhorn iterations after which a solve switches to Newton's method whatever its estimated
/// time, because they may never converge. Newton's pair list must still fit. On a GPU the number is
/// multiplied by the speed-up over the host, up to [`MAX_PATIENCE`].
const PATIENCE: usize = 400;
/// The most Sinkhorn iterations, on however fast a GPU, before a solve switches to Newton's method whatever
/// its estimated time, provided that its pair list fits.
const MAX_PATIENCE: usize = 4_000;
/// The longest pair list, in pairs per point, with which Newton's method is chosen for its speed while ε is
/// still being annealed. A small problem that lists every pair is exempt.
const MAX_ANNEALING_PAIRS_PER_POINT: usize = 24;

/// The estimated size of the sparse list of pairs on which Newton's method would work at one ε.
#[derive(Clone, Copy)]
pub(crate) struct ListSize {
    /// The estimated number of pairs that hold mass, which Newton's method would list.
    pub pairs: usize,
    /// Whether Newton's sparse list of pairs is estimated to fit within its memory limit.
    pub fits: bool,
    /// Whether the problem is so small that Newton's method would list all N·M pairs.
    pub is_complete: bool,
}

/// The progress of a run of Sinkhorn iterations, from which the [`Planner`] decides whether to switch method.
#[derive(Clone, Copy)]
pub(crate) struct RunState {
    pub iterations: usize,
    /// The annealing stage, as the number of halvings of ε that remain. It is 0 at the final ε.
    pub stage: u32,
    /// The number of further iterations that the current annealing stage would need at its last convergence
    /// rate.
    pub forecast: usize,
}

/// Monitors the Sinkhorn iterations on a problem's finest level, and decides when to switch to Newton's
/// method or to apply a coarse correction.
pub(crate) struct Planner {
    /// The solve's iteration count when Sinkhorn iterations began on the finest level. It includes those
    /// spent on coarse levels.
    first_iteration: usize,
    /// The number of Sinkhorn iterations that theory predicts for a cold start, if Newton's method is
    /// estimated to be faster than that many, so that the solve should switch early. Otherwise 0, as after
    /// Newton's method has failed.
    predicted: f64,
    /// The iteration count at which a switch to Newton's method or a coarse correction is next considered.
    next_review: usize,
    /// The annealing stage at the last call of `review`, or `u32::MAX` before the first. If slow convergence
    /// was predicted, each new stage prompts a check for a switch to Newton's method.
    reviewed_stage: u32,
    /// The iteration count at the last coarse correction, or at the start if there has been none.
    last_correction: usize,
    /// The number of coarse corrections of the potentials so far. Each raises the saving that the next must
    /// promise.
    corrections: i32,
    /// The iteration count before which Newton's method is not retried. It is 0 until an attempt has failed
    /// to finish the solve.
    newton_from: usize,
}

impl Planner {
    /// Returns the planner of method switches for a run of Sinkhorn iterations that starts when the solve has
    /// done `iterations` iterations.
    ///
    /// For a cold start, `blur_over_epsilon` is the ε above which most pairs hold mass, divided by the final
    /// ε. For a warm start it is 0. `list` estimates Newton's pair list at the final ε, and is called only if
    /// needed.
    pub fn new(
        strategy: &Strategy,
        iterations: usize,
        blur_over_epsilon: f64,
        list: impl FnOnce() -> ListSize,
    ) -> Self {
        let predicted = COLD_START_FACTOR * blur_over_epsilon.sqrt();
        // The predicted number of cold-start iterations does not apply to grids, whose coarse levels remove
        // the slow modes on which it is based.
        let is_slow = predicted >= MIN_PREDICTED_ITERATIONS && strategy.shape.grids.is_none() && {
            let seconds = MethodSeconds { strategy, list: list() };
            seconds.newton(0) < predicted * seconds.iteration(strategy)
        };
        Self {
            first_iteration: iterations,
            predicted: if is_slow { predicted } else { 0.0 },
            next_review: iterations + FIRST_REVIEW,
            reviewed_stage: u32::MAX,
            last_correction: iterations,
            corrections: 0,
            newton_from: 0,
        }
    }

    /// Returns the iteration count at which a GPU loop that starts after `iterations` must return control to
    /// the host. Returns `None` if the run should stay on the host, because a switch to Newton's method is
    /// expected soon.
    pub fn next_return_to_host(&self, iterations: usize) -> Option<usize> {
        let spent = iterations - self.first_iteration;
        (self.predicted == 0.0).then(|| self.first_iteration + FIRST_RECALL.max(2 * spent))
    }

    /// Records that Newton's method handed the solve back unfinished at the count `iterations`, and rules out
    /// another attempt until that count has more than doubled.
    pub fn postpone_newton(&mut self, iterations: usize) {
        (self.newton_from, self.predicted) = (2 * iterations + PATIENCE, 0.0);
    }

    /// Decides whether to switch method before the run's next iteration. Returns [`Path::Newton`],
    /// [`Path::CoarseCorrection`], or `None` to keep iterating. `list` estimates Newton's pair list at the
    /// current ε, and is called only if needed.
    pub fn review(
        &mut self,
        strategy: &Strategy,
        run: RunState,
        list: impl FnOnce() -> ListSize,
    ) -> Option<Path> {
        let RunState { iterations, stage, forecast } = run;
        let is_new_stage = std::mem::replace(&mut self.reviewed_stage, stage) != stage;
        if iterations < self.next_review && !(is_new_stage && self.predicted > 0.0) {
            return None;
        }
        let spent = iterations - self.first_iteration;
        self.next_review = iterations + (FIRST_REVIEW / 2).max(spent / 4);
        let seconds = MethodSeconds { strategy, list: list() };
        let (list, iteration) = (seconds.list, seconds.iteration(strategy));
        let max_remaining = if stage == 0 { FORECAST_MARGIN * forecast } else { usize::MAX };

        let remaining = self.predicted.max(spent.min(max_remaining) as f64);
        let may_start_newton = stage == 0
            || list.is_complete
            || list.pairs as f64 <= MAX_ANNEALING_PAIRS_PER_POINT as f64 * seconds.points();
        let prefers_newton = may_start_newton && seconds.newton(stage) < remaining * iteration;
        if iterations >= self.newton_from && (prefers_newton || list.fits && spent >= seconds.patience()) {
            return Some(Path::Newton);
        }
        // Each coarse correction that failed to finish the solve makes the next less likely to, so the
        // required saving grows by a factor of 1.5 each time.
        let since_correction = (iterations - self.last_correction).min(max_remaining) as f64;
        let prefers_correction =
            since_correction * iteration >= seconds.correction() * 1.5f64.powi(self.corrections);
        if stage == 0 && !list.is_complete && prefers_correction {
            (self.last_correction, self.corrections) = (iterations, self.corrections + 1);
            return Some(Path::CoarseCorrection);
        }
        None
    }

    /// Returns whether Newton's method should take over from Sinkhorn iterations that rounding has stalled.
    /// It is `false` if its pair list would not fit, or once it has failed to finish this solve. After a
    /// stall in f32, Newton's method must also be faster than repeating as many iterations in f64 on the
    /// host.
    pub fn prefers_newton(&self, strategy: &Strategy, iterations: usize, list: ListSize) -> bool {
        let seconds = MethodSeconds { strategy, list };
        let in_f64 = seconds.on_host(DeviceProfile::cpu::<f64>);
        let again = (iterations - self.first_iteration).max(FIRST_REVIEW) as f64 * seconds.iteration(&in_f64);
        self.newton_from == 0 && list.fits && (strategy.profile.is_f64() || seconds.newton(0) < again)
    }
}

/// The cost model that estimates the seconds of a Sinkhorn iteration, of Newton's method and of a coarse
/// correction, for one problem at one ε.
struct MethodSeconds<'a> {
    strategy: &'a Strategy,
    list: ListSize,
}

impl MethodSeconds<'_> {
    fn points(&self) -> f64 {
        self.strategy.shape.lens.iter().sum::<usize>() as f64
    }

    /// Returns the strategy that the same problem would have on the host's CPU. `cpu` builds that CPU's
    /// profile, in the wanted precision, from a thread count.
    fn on_host(&self, cpu: fn(usize) -> DeviceProfile) -> Strategy {
        let Strategy { shape, profile, expanded_pairs, .. } = *self.strategy;
        Strategy { expanded_pairs, ..Strategy::new(shape, cpu(profile.host_threads)) }
    }

    /// Estimates the seconds that the kernels take for one pass: over all pairs or, if `skips_tiles`, over
    /// only the tiles that contain the listed pairs.
    fn pass(&self, Strategy { shape, profile, .. }: &Strategy, skips_tiles: bool) -> f64 {
        let in_tiles = VISITS_PER_PAIR * self.list.pairs as f64 + VISITS_PER_ROW * self.points();
        let pairs = (shape.pairs() as f64).min(if skips_tiles { in_tiles } else { f64::INFINITY });
        profile.pass_seconds(pairs * shape.pair_work() as f64)
    }

    /// Estimates the seconds of one Sinkhorn iteration under `strategy`, which may be for another device than
    /// the solve's own.
    fn iteration(&self, strategy: &Strategy) -> f64 {
        let (shape, profile) = (strategy.shape, strategy.profile);
        let passes = if strategy.allows(Path::SeparableGrid) {
            // A separable pass between grids takes about as long as the iteration's O(N) work, so it is not
            // counted apart from `control` below.
            0.0
        } else if let Some(pairs) = strategy.expanded_pairs {
            2.0 * profile.pass_seconds(pairs * shape.pair_work() as f64)
        } else if shape.is_high_dimension() && strategy.allows(Path::BothSides) {
            self.pass(strategy, true)
        } else {
            2.0 * self.pass(strategy, shape.is_low_dimension())
        };
        let control = if strategy.allows(Path::DeviceLoop) {
            profile.latency + GPU_CONTROL_SECONDS * self.points()
        } else {
            2.0 * profile.latency + profile.host_seconds(CONTROL_SECONDS * self.points() + ITERATION_SECONDS)
        };
        passes + control
    }

    /// Returns the number of iterations after which the solve switches to Newton's method whatever its
    /// estimated time, if its pair list fits. It grows with the device's speed-up over the host.
    fn patience(&self) -> usize {
        let speedup =
            self.iteration(&self.on_host(DeviceProfile::cpu::<f32>)) / self.iteration(self.strategy);
        ((PATIENCE as f64 * speedup) as usize).clamp(PATIENCE, MAX_PATIENCE)
    }

    /// Estimates the seconds that Newton's method needs to finish the solve, with `stage` halvings of ε still
    /// to go. It is infinite if the pair list does not fit in memory.
    fn newton(&self, stage: u32) -> f64 {
        let (Strategy { shape, profile, .. }, list) = (self.strategy, self.list);
        if !list.fits {
            return f64::INFINITY;
        }
        // Newton's list of pairs roughly halves at each annealing stage, so the lengths sum as a geometric
        // series.
        let pairs = list.pairs as f64 * (2.0 - (-f64::from(stage)).exp2());
        let fill_in = if list.is_complete {
            1.0
        } else {
            1.0 + list.pairs as f64 / self.points() / FILL_IN_PAIRS_PER_POINT
        };
        let search = NEWTON_PASSES * (self.pass(self.strategy, shape.is_low_dimension()) + profile.latency);
        profile.host_seconds(NEWTON_PAIR_SECONDS * fill_in * pairs)
            + f64::from(stage + 1) * (profile.host_seconds(NEWTON_POINT_SECONDS * self.points()) + search)
    }

    /// Estimates the seconds of one coarse correction, which visits every pair on the host.
    fn correction(&self) -> f64 {
        let Strategy { shape, profile, .. } = self.strategy;
        let pairs = shape.pairs() as f64 + CORRECTION_CELLS as f64 * self.points();
        let pair_seconds =
            CORRECTION_PAIR_SECONDS + CORRECTION_COORDINATE_SECONDS * shape.dimension.unwrap_or(0) as f64;
        pairs * pair_seconds / profile.host_threads as f64 + profile.host_seconds(MERGED_PROBLEM_SECONDS)
    }
}

//! When Sinkhorn's iterations give way to Newton's method, to a coarse correction, or to iterations in f64.
//!
//! A remedy is taken when it should cost less than the iterations that are expected to remain. For a cold start at a
//! small ε, theory gives their number. Otherwise it is taken to be as many again as have been spent, which wastes at most
//! half the time. The iterations are priced on their device and the remedies on the host, so a fast GPU keeps a solve long
//! after a CPU would have changed method.

use super::passes::Strategy;
use super::path::Path;
use super::profile::DeviceProfile;

/// A pass that skips tiles visits this many pairs for each that counts, and this many more per row.
const VISITS_PER_PAIR: f64 = 8.0;
const VISITS_PER_ROW: f64 = 300.0;
/// The seconds of an iteration's O(N) work on one core, for each point and once, and on a GPU for each point.
const CONTROL_SECONDS: f64 = 100e-9;
const ITERATION_SECONDS: f64 = 4e-6;
const GPU_CONTROL_SECONDS: f64 = 5e-9;
/// One stage of Newton's method: seconds of one core per listed pair and per point, and the passes that find its list.
const NEWTON_PAIR_SECONDS: f64 = 250e-9;
const NEWTON_POINT_SECONDS: f64 = 3e-6;
const NEWTON_PASSES: f64 = 5.0;
/// The Cholesky factor fills in as the list lengthens: a pair's time has doubled at this many pairs per point.
const FILLING_PAIRS: f64 = 24.0;
/// A coarse correction merges each side into this many cells, all of whose pairs are few enough to list.
pub(crate) const CORRECTION_CELLS: usize = 128;
/// Its seconds of one core: per pair in f64, per coordinate of a pair, and for the merged problem.
const CORRECTION_PAIR_SECONDS: f64 = 4e-9;
const CORRECTION_COORDINATE_SECONDS: f64 = 0.5e-9;
const MERGED_PROBLEM_SECONDS: f64 = 0.02;

/// Accelerated iterations from a cold start number about this times √(spread of the costs / ε).
const ITERATIONS_PER_ROOT: f64 = 6.0;
/// A prediction of fewer is within the model's error, and is not acted on.
const MIN_PREDICTED_ITERATIONS: f64 = 150.0;
/// The last rate of convergence tends to be optimistic, so the iterations that it forecasts are multiplied by this.
const FORECAST_MARGIN: usize = 4;
/// The first review of a run is after this many iterations, and each later one after a quarter as many again.
const FIRST_REVIEW: usize = 24;
/// A device that iterates by itself is interrupted for a review only after this many, and twice as many each time.
const FIRST_RECALL: usize = 160;
/// After this many iterations Newton's method is taken at any cost, as they may never end. A GPU that iterates faster than
/// its host takes more in proportion, up to the second number.
const PATIENCE: usize = 400;
const MAX_PATIENCE: usize = 4_000;
/// While ε is still falling, Newton's method waits for a list of at most this many pairs per point.
const ENTRY_PAIRS_PER_POINT: usize = 24;

/// The list of pairs that Newton's method would work on at one ε.
#[derive(Clone, Copy)]
pub(crate) struct ListSize {
    /// An estimate.
    pub pairs: usize,
    /// Whether that is within the limit on a list's memory.
    pub fits: bool,
    /// Whether it has every pair.
    pub is_complete: bool,
}

/// Where a run of Sinkhorn's iterations stands.
#[derive(Clone, Copy)]
pub(crate) struct RunState {
    pub iterations: usize,
    /// The halvings of ε that remain.
    pub stage: u32,
    /// The iterations that this stage would still take at its last rate.
    pub forecast: usize,
}

/// Follows the iterations on a problem's own points, and says when to change method.
pub(crate) struct Planner {
    /// The iterations before those.
    first_iteration: usize,
    /// How many of them theory predicts, if Newton's method would cost less than that many. Otherwise 0.
    predicted: f64,
    next_review: usize,
    reviewed_stage: u32,
    /// The iteration of the last coarse correction, and how many there have been.
    last_correction: usize,
    corrections: i32,
    /// Newton's method is not tried again before this iteration.
    newton_from: usize,
}

impl Planner {
    /// For a run that starts after `iterations`. `blur_over_epsilon` is 0 unless it starts cold, and `list` is at its last ε.
    pub fn new(
        strategy: &Strategy,
        iterations: usize,
        blur_over_epsilon: f64,
        list: impl FnOnce() -> ListSize,
    ) -> Self {
        let predicted = ITERATIONS_PER_ROOT * blur_over_epsilon.sqrt();
        // On grids, the coarse levels remove the slow modes that the theory counts.
        let is_slow = predicted >= MIN_PREDICTED_ITERATIONS && strategy.shape.grids.is_none() && {
            let prices = MethodSeconds { strategy, list: list() };
            prices.newton(0) < predicted * prices.iteration(strategy)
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

    /// The iteration at which a device gives back a run that it takes now. `None` if the host should keep the run, as it is
    /// about to change method.
    pub fn next_recall(&self, iterations: usize) -> Option<usize> {
        let spent = iterations - self.first_iteration;
        (self.predicted == 0.0).then(|| self.first_iteration + FIRST_RECALL.max(2 * spent))
    }

    /// Newton's method has left the solve at this iteration without ending it.
    pub fn postpone_newton(&mut self, iterations: usize) {
        (self.newton_from, self.predicted) = (2 * iterations + PATIENCE, 0.0);
    }

    /// What to do in place of the run's next iteration: [`Path::Newton`], [`Path::CoarseCorrection`] or nothing.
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
        let prices = MethodSeconds { strategy, list: list() };
        let (list, iteration) = (prices.list, prices.iteration(strategy));
        let most_remaining = if stage == 0 { FORECAST_MARGIN * forecast } else { usize::MAX };

        let remaining = self.predicted.max(spent.min(most_remaining) as f64);
        let is_ripe = stage == 0
            || list.is_complete
            || list.pairs as f64 <= ENTRY_PAIRS_PER_POINT as f64 * prices.points();
        let newton_pays = is_ripe && prices.newton(stage) < remaining * iteration;
        if iterations >= self.newton_from && (newton_pays || list.fits && spent >= prices.patience()) {
            return Some(Path::Newton);
        }
        // Each correction that did not end the solve makes the next one less likely to.
        let since_correction = (iterations - self.last_correction).min(most_remaining) as f64;
        let correction_pays =
            since_correction * iteration >= prices.correction() * 1.5f64.powi(self.corrections);
        if stage == 0 && !list.is_complete && correction_pays {
            (self.last_correction, self.corrections) = (iterations, self.corrections + 1);
            return Some(Path::CoarseCorrection);
        }
        None
    }

    /// Whether Newton's method should take over from iterations that rounding has stalled. It gets one such try. From f32,
    /// the other way is as many iterations again on the host in f64.
    pub fn prefers_newton(&self, strategy: &Strategy, iterations: usize, list: ListSize) -> bool {
        let prices = MethodSeconds { strategy, list };
        let in_f64 = prices.on_host(DeviceProfile::cpu::<f64>);
        let again = (iterations - self.first_iteration).max(FIRST_REVIEW) as f64 * prices.iteration(&in_f64);
        self.newton_from == 0 && list.fits && (strategy.profile.is_f64() || prices.newton(0) < again)
    }
}

/// The seconds that each method takes at one ε.
struct MethodSeconds<'a> {
    strategy: &'a Strategy,
    list: ListSize,
}

impl MethodSeconds<'_> {
    fn points(&self) -> f64 {
        self.strategy.shape.lens.iter().sum::<usize>() as f64
    }

    /// The same problem on the host's CPU.
    fn on_host(&self, cpu: fn(usize) -> DeviceProfile) -> Strategy {
        let Strategy { shape, profile, expanded_pairs, .. } = *self.strategy;
        Strategy { expanded_pairs, ..Strategy::new(shape, cpu(profile.host_threads)) }
    }

    /// The kernels' time for a pass over all the pairs, or over the tiles that hold the list's.
    fn pass(&self, Strategy { shape, profile, .. }: &Strategy, skips_tiles: bool) -> f64 {
        let in_tiles = VISITS_PER_PAIR * self.list.pairs as f64 + VISITS_PER_ROW * self.points();
        let pairs = (shape.pairs() as f64).min(if skips_tiles { in_tiles } else { f64::INFINITY });
        profile.pass_seconds(pairs * shape.pair_work() as f64)
    }

    /// One of Sinkhorn's iterations, under any strategy for this problem.
    fn iteration(&self, strategy: &Strategy) -> f64 {
        let (shape, profile) = (strategy.shape, strategy.profile);
        let passes = if strategy.allows(Path::SeparableGrid) {
            // A pass between grids takes about as long as the O(N) work does.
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

    /// The iterations after which Newton's method is taken at any cost.
    fn patience(&self) -> usize {
        let speedup =
            self.iteration(&self.on_host(DeviceProfile::cpu::<f32>)) / self.iteration(self.strategy);
        ((PATIENCE as f64 * speedup) as usize).clamp(PATIENCE, MAX_PATIENCE)
    }

    /// Newton's method to the end, from this many stages before the last.
    fn newton(&self, stage: u32) -> f64 {
        let (Strategy { shape, profile, .. }, list) = (self.strategy, self.list);
        if !list.fits {
            return f64::INFINITY;
        }
        // The list about halves from stage to stage.
        let pairs = list.pairs as f64 * (2.0 - (-f64::from(stage)).exp2());
        let filling =
            if list.is_complete { 1.0 } else { 1.0 + list.pairs as f64 / self.points() / FILLING_PAIRS };
        let search = NEWTON_PASSES * (self.pass(self.strategy, shape.is_low_dimension()) + profile.latency);
        profile.host_seconds(NEWTON_PAIR_SECONDS * filling * pairs)
            + f64::from(stage + 1) * (profile.host_seconds(NEWTON_POINT_SECONDS * self.points()) + search)
    }

    /// One coarse correction, which visits every pair on the host.
    fn correction(&self) -> f64 {
        let Strategy { shape, profile, .. } = self.strategy;
        let pairs = shape.pairs() as f64 + CORRECTION_CELLS as f64 * self.points();
        let pair_seconds =
            CORRECTION_PAIR_SECONDS + CORRECTION_COORDINATE_SECONDS * shape.dimension.unwrap_or(0) as f64;
        pairs * pair_seconds / profile.host_threads as f64 + profile.host_seconds(MERGED_PROBLEM_SECONDS)
    }
}

//! A sparse damped Newton method on the entropic dual, in f64, with ε-annealing.
//!
//! As ε falls, Sinkhorn's iteration slows without limit, but the plan becomes sparse and so does the dual's
//! Hessian. So the dual is restricted to a *pair list*, the pairs that hold the mass:
//!
//! ```text
//! D(f, g) = −Σ_i α_i φ_a*(−f_i) − Σ_j β_j φ_b*(−g_j) − ε Σ_listed α_i β_j exp((f_i + g_j − C_ij) / ε)
//! ```
//!
//! `step.rs` maximises that dual. This file keeps the list valid for the full problem, and chooses ε.
//!
//! - The listed pairs may admit no feasible plan, and their dual is then unbounded. So the list is checked
//!   once the potentials have drifted far enough, and a drift that lowered the full problem's dual is mostly
//!   undone.
//! - Mass that must cross a wide gap in cost moves the potentials by very many ε. So a stage that makes no
//!   progress raises ε again, to where that gap is only a few ε.

mod step;

use self::step::NewtonStepper;
use super::plateau::{Plateau, PlateauDetector};
use super::run_result::RunResult;
use crate::certificate::Effort;
use crate::certificate::{Audited, next_target};
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::statistics::{highest, weighted_sum};
use crate::ops::pair_list::{NoList, PairList, PairSearch};
use crate::ops::{Pass, Uploaded};
use crate::plan::{Callback, Iterate, MarginalError, Progress, Status};

/// An intermediate ε stage of Newton's method ends at this many times the final target residual. It cannot be
/// much looser, because a potential's error, measured in ε, doubles when ε is halved.
const STAGE_SLACK: f64 = 2.0;
/// The largest residual at which an intermediate ε stage of Newton's method may end, however loose the final
/// target is.
const MAX_STAGE_RESIDUAL: f64 = 4e-3;
/// Once Newton's method has raised ε to escape a plateau, each intermediate ε stage ends at this fraction of
/// the final target residual. A looser stage could ignore the very mass that ε was raised to move.
const RAISED_STAGE_SLACK: f64 = 0.3;
/// The plateau of the residual at which Newton's method counts as stuck, and raises ε to escape.
const STUCK: Plateau = Plateau { min_improvement: 0.5, patience: 12 };
/// The number of times that ε is doubled when Newton's method first gets stuck. The number itself doubles on
/// each later occasion.
const FIRST_RAISE_STAGES: u32 = 2;
/// The most times that Newton's method raises ε to escape a plateau before it gives up.
const MAX_EPSILON_RAISES: u32 = 8;
/// The most pairs that Newton's method may keep in its sparse plan when it raises ε to escape a plateau,
/// unless `MAX_RAISED_PAIRS_PER_POINT` allows more.
const MAX_RAISED_PAIRS: usize = 1 << 19;
/// The most pairs per point (counting both sides) that Newton's method may keep in a large problem's sparse
/// plan when it raises ε to escape a plateau.
const MAX_RAISED_PAIRS_PER_POINT: usize = 48;
/// How far the potentials may move at a new ε, in units of ε, before Newton's method first checks that its
/// list of pairs still holds the plan's mass.
const FIRST_DRIFT_LIMIT: f64 = 30.0;
/// The floor, in units of ε, on how far Newton's method lets the potentials move between two checks that its
/// list of pairs still holds the plan's mass.
const MIN_DRIFT_LIMIT: f64 = 8.0;
/// When Newton's method finds that its list of pairs still holds the plan's mass, the potentials may move
/// this many times further before the next check.
const DRIFT_LIMIT_GROWTH: f64 = 3.0;
/// When Newton's method rebuilds its list of pairs, the old list counts as having been adequate if the new
/// one confirms at least this fraction of the dual gain that was measured on the old.
const CONFIRMED_GAIN: f64 = 0.9;
/// When Newton steps on an outdated list of pairs have lowered the full problem's dual, only this fraction of
/// their change of the potential is kept. The change allowed before the list's next check shrinks by the same
/// factor.
const KEPT_DRIFT: f64 = 0.25;
/// Whenever Newton's method halves ε, it rebuilds a truncated list of pairs that has more than this many per
/// point, because about half of the listed pairs then become negligible.
const LONG_LIST: usize = 24;
/// While Newton's method is still converging, it keeps its list of the pairs that hold mass as long as the
/// share of the mass that the list misses is below this fraction of the current residual.
const MISSED_SHARE: f64 = 0.2;
/// The lowest residual that Newton's method can rely on reaching, as a multiple of the f64 rounding error of
/// the plan's exponents.
const FLOOR_ROUNDINGS: f64 = 2.0;

/// The state that one method hands to the next when a solve switches among Sinkhorn's iterations, Newton's
/// method and a coarse correction.
pub(super) struct ResumePoint {
    pub potential_b: Vec<f64>,
    /// The annealing stage: the current ε is `2^stage` times the problem's own.
    pub stage: u32,
    /// The residual to reach at the problem's own ε.
    pub target: f64,
    /// The number of iterations that the solve has spent so far.
    pub iterations: usize,
}

/// How a call of Newton's method ended.
pub(super) enum NewtonOutcome {
    /// Newton's method converged, or stalled at the limit of f64. The number is the plan's transport cost.
    Ended(RunResult, f64),
    /// Newton's method stopped early, because too many pairs held mass, the steps made no progress, or the
    /// solve was cancelled or ran out of iterations. Another method can continue from this point.
    Unfinished(ResumePoint),
}

/// Runs Newton's method from `start` until it converges, stalls or gives up. `setup` must be in f64. `finder`
/// holds the same geometry on any device and in any precision, and runs the passes that find the pairs that
/// hold mass.
pub(super) fn solve(
    setup: &Setup,
    finder: &Uploaded,
    start: ResumePoint,
    max_iterations: usize,
    callback: Callback,
) -> Result<NewtonOutcome> {
    let ResumePoint { potential_b, stage, target, iterations } = start;
    let mut lister = PairLister { setup, finder, target };
    let epsilon = setup.accuracy.epsilon * f64::from(stage).exp2();
    let bias_b = setup.sides[Side::B].bias(&potential_b, epsilon);
    let softmin = finder
        .softmin(Pass { truncation_tolerance: target.min(0.1), ..Pass::exact(Side::A, epsilon, &bias_b) })?;
    let bias_a = setup.sides[Side::A].bias(&setup.sides[Side::A].update(&softmin, epsilon), epsilon);
    let Some(pairs) = lister.list(epsilon, &[bias_a, bias_b])? else {
        return Ok(NewtonOutcome::Unfinished(ResumePoint { potential_b, stage, target, iterations }));
    };
    let stepper = NewtonStepper::new(&setup.sides, pairs, potential_b, epsilon);
    let newton = Newton {
        listed_at: stepper.potential_and_dual(),
        stepper,
        lister,
        stage,
        iterations,
        drift_limit: FIRST_DRIFT_LIMIT,
        plateau: PlateauDetector::new(STUCK),
        epsilon_raises: 0,
        last_stage_end: None,
    };
    newton.run(max_iterations, callback)
}

/// Builds the lists of pairs that hold the plan's mass, on which Newton's method works.
struct PairLister<'a> {
    setup: &'a Setup,
    /// The operators whose passes find the pairs that hold mass, for Newton's method. They may be on a GPU
    /// and in f32.
    finder: &'a Uploaded,
    /// The residual that Newton's method must reach at the problem's own ε, which sets how much mass its list
    /// of pairs may leave out.
    target: f64,
}

impl<'a> PairLister<'a> {
    fn search(&self, epsilon: f64) -> PairSearch<'a> {
        self.setup.pair_search(epsilon, self.target)
    }

    /// Lists the pairs that hold mass at `epsilon` under both sides' `biases`, and switches to f64 passes if
    /// f32 is too coarse for that ε. Returns `None` if the list would be too long, or if even f64 is too
    /// coarse.
    fn list(&mut self, epsilon: f64, biases: &[Vec<f64>; 2]) -> Result<Option<PairList>> {
        let found = self.search(epsilon).run(&**self.finder, biases)?;
        if found.as_ref().err() == Some(&NoList::TooImprecise) && self.finder.roundoff() > f64::EPSILON {
            self.finder = &self.setup.operators;
            return self.list(epsilon, biases);
        }
        Ok(found.ok())
    }
}

/// The state of Newton's method across its ε stages and pair lists.
struct Newton<'a> {
    stepper: NewtonStepper<'a>,
    lister: PairLister<'a>,
    /// The annealing stage: the current ε is `2^stage` times the problem's own.
    stage: u32,
    iterations: usize,
    /// The potential of b and the dual objective when Newton's method last built or checked its list of the
    /// pairs that hold mass.
    listed_at: (Vec<f64>, f64),
    /// How far the potential of b may drift before Newton's method checks again that its list of pairs holds
    /// the plan's mass. Drift is the largest minus the smallest change of a point's potential, in units of ε.
    drift_limit: f64,
    plateau: PlateauDetector,
    /// The number of times that Newton's method has raised ε to escape a plateau.
    epsilon_raises: u32,
    /// The potential of b at the end of the previous ε stage, from which Newton's method extrapolates a warm
    /// start when it halves ε. `None` before the first stage ends, and after ε is raised.
    last_stage_end: Option<Vec<f64>>,
}

impl Newton<'_> {
    fn run(mut self, max_iterations: usize, callback: Callback) -> Result<NewtonOutcome> {
        // Leave one iteration within the limit for a final Sinkhorn iteration at the problem's own ε, over
        // all pairs.
        while self.iterations + 1 < max_iterations {
            let (residual, epsilon) = (self.stepper.residual(), self.stepper.iterate.epsilon);
            self.iterations += 1;
            if callback(Progress { iterations: self.iterations, residual, epsilon }).is_break() {
                break;
            }
            let floor = FLOOR_ROUNDINGS * self.stepper.rounding();
            // A flat residual does not count as a plateau while the Newton steps keep doubling in length,
            // because such a steady movement of the potentials soon ends by itself.
            let is_stuck = !self.stepper.is_accelerating() && self.plateau.observe(residual);
            let is_at_floor = residual <= floor || is_stuck && residual <= FLOOR_ROUNDINGS * floor;
            let is_met = is_at_floor || residual + self.truncation_tolerance() <= self.stage_target();
            let continues = if is_met && self.stage > 0 {
                self.halve_epsilon()?
            } else if is_met && !self.list_is_within_tolerance() {
                self.relist()?
            } else if is_met {
                if let Some(end) = self.verify(is_at_floor)? {
                    return Ok(NewtonOutcome::Ended(end, self.stepper.transport_cost()));
                }
                self.step()?
            } else if is_stuck {
                self.raise_epsilon()?
            } else {
                self.step()?
            };
            if !continues {
                break;
            }
        }
        let [_, potential_b] = self.stepper.iterate.potentials;
        Ok(NewtonOutcome::Unfinished(ResumePoint {
            potential_b,
            stage: self.stage,
            target: self.lister.target,
            iterations: self.iterations,
        }))
    }

    /// Returns the residual at which the current ε stage ends.
    fn stage_target(&self) -> f64 {
        let slack = if self.epsilon_raises == 0 { STAGE_SLACK } else { RAISED_STAGE_SLACK };
        if self.stage == 0 {
            self.lister.target
        } else {
            (slack * self.lister.target).min(MAX_STAGE_RESIDUAL)
        }
    }

    /// Returns the fraction of a row's mass that Newton's list of pairs may leave out: 0 if it lists every
    /// pair.
    fn truncation_tolerance(&self) -> f64 {
        let search = self.lister.search(self.stepper.iterate.epsilon);
        if self.stepper.pairs.is_complete() { 0.0 } else { search.truncation_tolerance }
    }

    /// Returns whether a bound that needs no pass shows that Newton's list of pairs leaves out at most the
    /// truncation tolerance of each row's and column's mass.
    fn list_is_within_tolerance(&self) -> bool {
        let NewtonStepper { pairs, iterate, .. } = &self.stepper;
        let biases = iterate.biases(&self.lister.setup.sides);
        Side::BOTH.into_iter().all(|side| {
            pairs.skipped_share(side, iterate.epsilon, &biases[side.other()], &iterate.softmins[side])
                <= self.truncation_tolerance()
        })
    }

    /// Returns whether the mass that Newton's list of pairs misses is still small compared with the current
    /// residual. Measuring that takes at most one pass, whereas rebuilding the list takes four.
    fn list_suffices(&self) -> Result<bool> {
        if self.list_is_within_tolerance() {
            return Ok(true);
        }
        let (sides, iterate) = (&self.lister.setup.sides, &self.stepper.iterate);
        let allowed = MISSED_SHARE * self.stepper.residual().max(self.stage_target()).min(1.0);
        let bias = iterate.bias(sides, Side::B);
        let pass = Pass {
            truncation_tolerance: self.truncation_tolerance(),
            ..Pass::exact(Side::A, iterate.epsilon, &bias)
        };
        let missed = |(all, listed): (f64, &f64)| {
            ((listed - all - self.stepper.pairs.score_error()) / iterate.epsilon).max(0.0).exp_m1()
        };
        let missed: Vec<f64> = self
            .lister
            .finder
            .softmin(pass)?
            .into_iter()
            .zip(&iterate.softmins[Side::A])
            .map(missed)
            .collect();
        Ok(weighted_sum(&iterate.marginal_error(sides, Side::A, 0.0).shares, &missed) <= allowed)
    }

    /// Rebuilds the list of the pairs that hold mass, at the current potentials. Returns `false` if no list
    /// can be built, in which case Newton's method must stop.
    fn relist(&mut self) -> Result<bool> {
        let iterate = &self.stepper.iterate;
        let Some(pairs) = self.lister.list(iterate.epsilon, &iterate.biases(&self.lister.setup.sides))?
        else {
            return Ok(false);
        };
        self.stepper.replace_pairs(pairs);
        self.listed_at = self.stepper.potential_and_dual();
        Ok(true)
    }

    /// Takes one Newton step. If the potentials have moved far since the list of pairs that hold mass was
    /// last checked, it checks the list, rebuilds it if needed, and undoes most of a move that lowered the
    /// full dual. Returns `false` if a list was needed and could not be built.
    fn step(&mut self) -> Result<bool> {
        self.lister.setup.record("Newton step", 0);
        self.stepper.step(if self.stepper.pairs.is_complete() { f64::INFINITY } else { self.drift_limit });
        let (Iterate { potentials: [_, now], epsilon, .. }, support) =
            (&self.stepper.iterate, self.lister.setup.sides[Side::B].support());
        let drifts: Vec<f64> = support.map(|j| (now[j] - self.listed_at.0[j]) / epsilon).collect();
        let span = highest(&drifts) - drifts.iter().copied().fold(f64::INFINITY, f64::min);
        if span < self.drift_limit {
            return Ok(true);
        }
        if self.list_suffices()? {
            (self.listed_at, self.drift_limit) =
                (self.stepper.potential_and_dual(), DRIFT_LIMIT_GROWTH * self.drift_limit);
            return Ok(true);
        }

        let (listed_dual, (mut retreat, last_dual)) = (self.stepper.dual(), self.listed_at.clone());
        if !self.relist()? {
            return Ok(false);
        }
        let (gain, noise) = (self.stepper.dual() - last_dual, self.stepper.dual_rounding());
        if gain >= CONFIRMED_GAIN * (listed_dual - last_dual) - noise {
            self.drift_limit *= DRIFT_LIMIT_GROWTH;
        } else if gain < -noise {
            self.drift_limit = (KEPT_DRIFT * self.drift_limit).max(MIN_DRIFT_LIMIT);
            let now = &self.stepper.iterate.potentials[Side::B];
            retreat.iter_mut().zip(now).for_each(|(then, now)| *then += KEPT_DRIFT * (now - *then));
            self.stepper.restart(retreat, self.stepper.iterate.epsilon);
            return self.relist();
        }
        Ok(true)
    }

    /// Moves to the next stage by halving ε. The potentials are nearly affine in ε, so the last two stages
    /// are extrapolated as a warm start. Returns `false` if a new pair list was needed and could not be
    /// built.
    fn halve_epsilon(&mut self) -> Result<bool> {
        let ended = self.stepper.iterate.potentials[Side::B].clone();
        let predicted = self.last_stage_end.replace(ended.clone()).map(|before| {
            self.lister.setup.sides[Side::B]
                .map(|j, entropy| entropy.limit_step(ended[j], ended[j] + (ended[j] - before[j]) / 2.0))
        });
        self.enter_stage(self.stage - 1);
        predicted.into_iter().for_each(|potential_b| self.stepper.try_potential(potential_b));
        self.stepper.smooth();
        let points: usize = self.lister.setup.sides.iter().map(|side| side.len()).sum();
        let is_long = !self.stepper.pairs.is_complete() && self.stepper.pairs.len() > LONG_LIST * points;
        self.listed_at = self.stepper.potential_and_dual();
        if is_long || !self.list_suffices()? { self.relist() } else { Ok(true) }
    }

    /// Escapes a plateau of Newton's method by doubling ε up to a scheduled number of times, while few enough
    /// pairs hold mass. If no doubling is affordable it takes a normal step. Returns `false` if ε has been
    /// raised too often or no list of pairs can be built.
    fn raise_epsilon(&mut self) -> Result<bool> {
        if self.epsilon_raises == MAX_EPSILON_RAISES {
            return Ok(false);
        }
        let (sides, iterate) = (&self.lister.setup.sides, &self.stepper.iterate);
        let max_pairs = MAX_RAISED_PAIRS.max(MAX_RAISED_PAIRS_PER_POINT * (sides[0].len() + sides[1].len()));
        // Raising ε above the largest cost gains nothing, and only loses precision in the potentials.
        let ceiling = self.stepper.pairs.pairs().map(|pair| pair.2.abs()).fold(0.0, f64::max);
        let ceiling = if self.stepper.pairs.is_complete() { ceiling } else { f64::INFINITY };
        let is_affordable = |stages: &u32| {
            let epsilon = iterate.epsilon * f64::from(*stages).exp2();
            let bias = sides[Side::B].bias(&iterate.potentials[Side::B], epsilon);
            let search = self.lister.search(epsilon);
            let pairs = search.estimate(&sides[Side::A].weights, &bias);
            epsilon <= ceiling
                && pairs <= max_pairs
                && (search.lists_all() || pairs < sides[0].len() * sides[1].len())
        };
        let stages = (1..=FIRST_RAISE_STAGES << self.epsilon_raises).take_while(is_affordable).count() as u32;
        (self.epsilon_raises, self.last_stage_end) = (self.epsilon_raises + 1, None);
        if stages == 0 {
            self.plateau = PlateauDetector::new(STUCK);
            return self.step();
        }
        self.enter_stage(self.stage + stages);
        Ok(self.stepper.pairs.is_complete() || self.relist()?)
    }

    /// Sets Newton's ε to `2^stage` times the problem's own. It resets the plateau detector, and the limit on
    /// how far the potentials may move before the list of pairs is checked.
    fn enter_stage(&mut self, stage: u32) {
        let potential_b = self.stepper.iterate.potentials[Side::B].clone();
        self.stepper.restart(potential_b, self.lister.setup.accuracy.epsilon * f64::from(stage).exp2());
        (self.stage, self.drift_limit, self.plateau) =
            (stage, FIRST_DRIFT_LIMIT, PlateauDetector::new(STUCK));
    }

    /// Measures the iterate's rounding error and bounds its value. Returns the result if it has converged, or
    /// if it cannot improve because both the residual (`is_at_floor`) and the mass of unlisted pairs are down
    /// to rounding error. Otherwise it lowers the target residual and returns `None`.
    fn verify(&mut self, is_at_floor: bool) -> Result<Option<RunResult>> {
        let (setup, iterate, truncation_tolerance) =
            (self.lister.setup, &self.stepper.iterate, self.truncation_tolerance());
        let errors: [MarginalError; 2] =
            Side::BOTH.map(|side| iterate.marginal_error(&setup.sides, side, truncation_tolerance));
        let audited = Audited::new(setup, iterate, &errors, truncation_tolerance);
        let certificate = audited.certify(Effort::On(&self.stepper.pairs), false)?;
        let excess = certificate.excess(setup.accuracy.tolerance);
        let is_converged = audited.meets_residual() && excess <= 1.0;
        if !is_converged && (!is_at_floor || truncation_tolerance > audited.rounding.max(f64::EPSILON)) {
            self.lister.target = next_target(self.stepper.residual() + truncation_tolerance, excess);
            return Ok(None);
        }
        let mut iterate = iterate.clone();
        iterate.extend_to_weightless(&setup.sides);
        Ok(Some(RunResult {
            iterate,
            status: if is_converged { Status::Converged } else { Status::Stalled },
            iterations: self.iterations,
            residual: audited.residual,
            certificate: Some(certificate),
            target: self.lister.target,
        }))
    }
}

//! The second-order phase: Newton's method on a list of the pairs that hold the mass, in f64, for each ε in turn.
//!
//! As ε falls, the plan gets sparse and so does the dual's Hessian, while Sinkhorn's iteration slows without limit.
//! `step.rs` climbs the dual of the listed pairs. This file keeps the list true to the whole problem, and picks ε.
//!
//! - The listed pairs may admit no feasible plan, and their dual then has no maximum. So the list is checked when
//!   the potentials have drifted, and a drift that lowered the true dual is mostly taken back.
//! - Mass that must cross a wide gap moves the potentials by very many ε. A stage that makes no progress therefore
//!   climbs back to a larger ε, where that gap is narrow.

mod step;

use self::step::Stepper;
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

/// A stage ends at this many times the target, and no later than at this residual. Mass that is misplaced at one ε is
/// twice as many ε from its place at the next.
const STAGE_SLACK: f64 = 2.0;
const MAX_STAGE_RESIDUAL: f64 = 4e-3;
/// After a climb it ends under the target, or it could pass over the very mass that the climb was for.
const CLIMBED_STAGE_SLACK: f64 = 0.3;
/// A stage that meets this climbs to a larger ε,
const STUCK: Plateau = Plateau { min_improvement: 0.5, patience: 12 };
/// by this many stages, and twice as many each further time. After the last climb the phase gives up.
const FIRST_CLIMB: u32 = 2;
const MAX_CLIMBS: u32 = 8;
/// A climb stops short of a list of this many pairs, or this many per point.
const MAX_CLIMBED_PAIRS: usize = 1 << 19;
const MAX_CLIMBED_PAIRS_PER_POINT: usize = 48;
/// The drift that a new list is trusted for at first, in ε, and the least that it ever is.
const FIRST_REACH: f64 = 30.0;
const MIN_REACH: f64 = 8.0;
/// It grows by this factor when the new list confirms this share of the gain on the old one.
const REACH_GROWTH: f64 = 3.0;
const CONFIRMED_GAIN: f64 = 0.9;
/// The share of a harmful drift that is kept.
const KEPT_DRIFT: f64 = 0.25;
/// A list with more pairs per point is made again for each ε, as half of them then cease to count.
const LONG_LIST: usize = 24;
/// On the way to the target, a list may miss this share of the residual.
const MISSED_SHARE: f64 = 0.2;
/// A residual cannot be relied on to fall under this many roundings of the exponents.
const FLOOR_ROUNDINGS: f64 = 2.0;

/// Where iterations start from.
pub(super) struct NewtonStart {
    pub potential_b: Vec<f64>,
    /// Halvings of ε before the problem's own.
    pub stage: u32,
    /// The residual to reach.
    pub target: f64,
    pub iterations: usize,
}

pub(super) enum NewtonOutcome {
    /// Converged or stalled, with the plan's transport cost.
    Ended(RunResult, f64),
    /// The pairs are too many, the steps make no progress, or the solve must end.
    Left(NewtonStart),
}

/// `setup` is in f64. `finder` has the same geometry, in any precision, and finds the pairs.
pub(super) fn solve(
    setup: &Setup,
    finder: &Uploaded,
    start: NewtonStart,
    max_iterations: usize,
    callback: Callback,
) -> Result<NewtonOutcome> {
    let NewtonStart { potential_b, stage, target, iterations } = start;
    let mut lister = Lister { setup, finder, target };
    let epsilon = setup.accuracy.epsilon * f64::from(stage).exp2();
    let bias_b = setup.sides[Side::B].bias(&potential_b, epsilon);
    let softmin = finder
        .softmin(Pass { truncation_tolerance: target.min(0.1), ..Pass::exact(Side::A, epsilon, &bias_b) })?;
    let bias_a = setup.sides[Side::A].bias(&setup.sides[Side::A].update(&softmin, epsilon), epsilon);
    let Some(pairs) = lister.list(epsilon, &[bias_a, bias_b])? else {
        return Ok(NewtonOutcome::Left(NewtonStart { potential_b, stage, target, iterations }));
    };
    let stepper = Stepper::new(&setup.sides, pairs, potential_b, epsilon);
    let newton = Newton {
        listed_at: stepper.mark(),
        stepper,
        lister,
        stage,
        iterations,
        reach: FIRST_REACH,
        plateau: PlateauDetector::new(STUCK),
        climbs: 0,
        last_stage_end: None,
    };
    newton.run(max_iterations, callback)
}

/// Makes lists of pairs.
struct Lister<'a> {
    setup: &'a Setup,
    finder: &'a Uploaded,
    target: f64,
}

impl<'a> Lister<'a> {
    fn search(&self, epsilon: f64) -> PairSearch<'a> {
        self.setup.pair_search(epsilon, self.target)
    }

    fn list(&mut self, epsilon: f64, biases: &[Vec<f64>; 2]) -> Result<Option<PairList>> {
        let found = self.search(epsilon).run(&**self.finder, biases)?;
        if found.as_ref().err() == Some(&NoList::TooSharp) && self.finder.roundoff() > f64::EPSILON {
            self.finder = &self.setup.operators;
            return self.list(epsilon, biases);
        }
        Ok(found.ok())
    }
}

struct Newton<'a> {
    stepper: Stepper<'a>,
    lister: Lister<'a>,
    stage: u32,
    iterations: usize,
    /// b's potential and the dual when the list was last found true.
    listed_at: (Vec<f64>, f64),
    /// The span of the drift from there, in ε, after which the list is checked.
    reach: f64,
    plateau: PlateauDetector,
    climbs: u32,
    /// b's potential at the end of the stage before.
    last_stage_end: Option<Vec<f64>>,
}

impl Newton<'_> {
    fn run(mut self, max_iterations: usize, callback: Callback) -> Result<NewtonOutcome> {
        // The last iteration that the limit allows is left for the problem's own ε and all its pairs.
        while self.iterations + 1 < max_iterations {
            let (residual, epsilon) = (self.stepper.residual(), self.stepper.iterate.epsilon);
            self.iterations += 1;
            if callback(Progress { iterations: self.iterations, residual, epsilon }).is_break() {
                break;
            }
            let floor = FLOOR_ROUNDINGS * self.stepper.rounding();
            // A drift whose steps keep growing soon ends by itself.
            let is_stuck = !self.stepper.is_accelerating() && self.plateau.observe(residual);
            let is_at_floor = residual <= floor || is_stuck && residual <= FLOOR_ROUNDINGS * floor;
            let is_met = is_at_floor || residual + self.truncation_tolerance() <= self.stage_target();
            let goes_on = if is_met && self.stage > 0 {
                self.descend()?
            } else if is_met && !self.list_holds() {
                self.relist()?
            } else if is_met {
                if let Some(end) = self.verify(is_at_floor)? {
                    return Ok(NewtonOutcome::Ended(end, self.stepper.transport_cost()));
                }
                self.step()?
            } else if is_stuck {
                self.climb()?
            } else {
                self.step()?
            };
            if !goes_on {
                break;
            }
        }
        let [_, potential_b] = self.stepper.iterate.potentials;
        Ok(NewtonOutcome::Left(NewtonStart {
            potential_b,
            stage: self.stage,
            target: self.lister.target,
            iterations: self.iterations,
        }))
    }

    fn stage_target(&self) -> f64 {
        let slack = if self.climbs == 0 { STAGE_SLACK } else { CLIMBED_STAGE_SLACK };
        if self.stage == 0 {
            self.lister.target
        } else {
            (slack * self.lister.target).min(MAX_STAGE_RESIDUAL)
        }
    }

    fn truncation_tolerance(&self) -> f64 {
        let search = self.lister.search(self.stepper.iterate.epsilon);
        if self.stepper.pairs.is_complete() { 0.0 } else { search.truncation_tolerance }
    }

    /// Whether the list leaves out no more than the truncation tolerance.
    fn list_holds(&self) -> bool {
        let Stepper { pairs, iterate, .. } = &self.stepper;
        let biases = iterate.biases(&self.lister.setup.sides);
        Side::BOTH.into_iter().all(|side| {
            pairs.skipped_share(side, iterate.epsilon, &biases[side.other()], &iterate.softmins[side])
                <= self.truncation_tolerance()
        })
    }

    /// Whether the list misses too little mass to matter yet. One pass tells that, where a new list takes four.
    fn list_suffices(&self) -> Result<bool> {
        if self.list_holds() {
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

    /// This and the methods below say whether the phase can go on.
    fn relist(&mut self) -> Result<bool> {
        let iterate = &self.stepper.iterate;
        let Some(pairs) = self.lister.list(iterate.epsilon, &iterate.biases(&self.lister.setup.sides))?
        else {
            return Ok(false);
        };
        self.stepper.replace_pairs(pairs);
        self.listed_at = self.stepper.mark();
        Ok(true)
    }

    fn step(&mut self) -> Result<bool> {
        self.lister.setup.record("Newton step", 0);
        self.stepper.step(if self.stepper.pairs.is_complete() { f64::INFINITY } else { self.reach });
        let (Iterate { potentials: [_, now], epsilon, .. }, support) =
            (&self.stepper.iterate, self.lister.setup.sides[Side::B].support());
        let drifts: Vec<f64> = support.map(|j| (now[j] - self.listed_at.0[j]) / epsilon).collect();
        let span = highest(&drifts) - drifts.iter().copied().fold(f64::INFINITY, f64::min);
        if span < self.reach {
            return Ok(true);
        }
        if self.list_suffices()? {
            (self.listed_at, self.reach) = (self.stepper.mark(), REACH_GROWTH * self.reach);
            return Ok(true);
        }

        let (listed_dual, (mut retreat, last_dual)) = (self.stepper.dual(), self.listed_at.clone());
        if !self.relist()? {
            return Ok(false);
        }
        let (gain, noise) = (self.stepper.dual() - last_dual, self.stepper.dual_rounding());
        if gain >= CONFIRMED_GAIN * (listed_dual - last_dual) - noise {
            self.reach *= REACH_GROWTH;
        } else if gain < -noise {
            self.reach = (KEPT_DRIFT * self.reach).max(MIN_REACH);
            let now = &self.stepper.iterate.potentials[Side::B];
            retreat.iter_mut().zip(now).for_each(|(then, now)| *then += KEPT_DRIFT * (now - *then));
            self.stepper.restart(retreat, self.stepper.iterate.epsilon);
            return self.relist();
        }
        Ok(true)
    }

    /// Halves ε. The potentials are nearly affine in it, so the last two stages predict the next.
    fn descend(&mut self) -> Result<bool> {
        let ended = self.stepper.iterate.potentials[Side::B].clone();
        let predicted = self.last_stage_end.replace(ended.clone()).map(|before| {
            self.lister.setup.sides[Side::B]
                .map(|j, entropy| entropy.limit_step(ended[j], ended[j] + (ended[j] - before[j]) / 2.0))
        });
        self.enter(self.stage - 1);
        predicted.into_iter().for_each(|potential_b| self.stepper.try_potential(potential_b));
        self.stepper.relax();
        let points: usize = self.lister.setup.sides.iter().map(|side| side.len()).sum();
        let is_long = !self.stepper.pairs.is_complete() && self.stepper.pairs.len() > LONG_LIST * points;
        self.listed_at = self.stepper.mark();
        if is_long || !self.list_suffices()? { self.relist() } else { Ok(true) }
    }

    fn climb(&mut self) -> Result<bool> {
        if self.climbs == MAX_CLIMBS {
            return Ok(false);
        }
        let (sides, iterate) = (&self.lister.setup.sides, &self.stepper.iterate);
        let max_pairs =
            MAX_CLIMBED_PAIRS.max(MAX_CLIMBED_PAIRS_PER_POINT * (sides[0].len() + sides[1].len()));
        // Past the largest cost, a larger ε only takes digits from the potentials.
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
        let stages = (1..=FIRST_CLIMB << self.climbs).take_while(is_affordable).count() as u32;
        (self.climbs, self.last_stage_end) = (self.climbs + 1, None);
        if stages == 0 {
            self.plateau = PlateauDetector::new(STUCK);
            return self.step();
        }
        self.enter(self.stage + stages);
        Ok(self.stepper.pairs.is_complete() || self.relist()?)
    }

    fn enter(&mut self, stage: u32) {
        let potential_b = self.stepper.iterate.potentials[Side::B].clone();
        self.stepper.restart(potential_b, self.lister.setup.accuracy.epsilon * f64::from(stage).exp2());
        (self.stage, self.reach, self.plateau) = (stage, FIRST_REACH, PlateauDetector::new(STUCK));
    }

    /// Ends the phase if the iterate is verified or cannot improve, and else lowers the target.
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

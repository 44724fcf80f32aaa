//! Passes over all pairs that find each point's best partners: those of highest score, which is the partner's potential
//! less the cost.
//!
//! A matrix is scanned on the host. Clouds are priced on their device, and in the end by its precise kernels.
//! Whatever finds a pair, the host computes its cost by the definition.

use rayon::prelude::*;

use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Geometry, Problem, Side};
use crate::numeric::checkpoint;
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::BEST_STEP;
use crate::ops::meter::PhaseGuard;
use crate::ops::{Accuracy, Pass, Phase, Prepared, Uploaded};
use crate::strategy::Path;
use crate::strategy::exact::MAX_STORED_EXACT_PAIRS;

/// The pairs of one thread's task,
const TASK_PAIRS: usize = 1 << 18;
/// and the least columns of a task that reads a matrix across its rows.
const MIN_TASK_COLUMNS: usize = 64;
/// A scan passes over this many scores at once if none is high enough.
const CHUNK: usize = 8;
/// The kernels' scores are taken to be within this many times their largest error on a row's best pairs.
const ERROR_MARGIN: f64 = 4.0;

/// A place in a point's ranking.
#[derive(Clone, Copy)]
struct RankedPartner {
    score: f64,
    /// [`RankedPartner::EMPTY`] while the score is only the floor.
    partner: u32,
}

impl RankedPartner {
    const EMPTY: u32 = u32::MAX;
}

/// Puts a pair into a ranking if it beats the last. It returns the score that is then to be beaten.
#[inline]
fn rank(places: &mut [RankedPartner], score: f64, partner: usize) -> f64 {
    let mut at = places.len() - 1;
    if score > places[at].score {
        while at > 0 && score > places[at - 1].score {
            places[at] = places[at - 1];
            at -= 1;
        }
        places[at] = RankedPartner { score, partner: partner as u32 };
    }
    places[places.len() - 1].score
}

/// The best partners of one side's points.
pub(super) struct Ranking {
    k: usize,
    places: Vec<RankedPartner>,
    /// For each point, how far the kernels' rounding may hide a pair that is better than its first.
    pub doubts: Vec<f64>,
}

impl Ranking {
    /// Best first.
    pub fn partners(&self, point: usize) -> impl Iterator<Item = (usize, f64)> {
        let places = self.places[point * self.k..][..self.k].iter();
        places
            .filter(|place| place.partner != RankedPartner::EMPTY)
            .map(|place| (place.partner as usize, place.score))
    }

    pub fn first(&self, point: usize) -> Option<usize> {
        self.partners(point).next().map(|(partner, _)| partner)
    }

    /// Makes the transform that over both rankings' partners. The partners stay this one's.
    pub fn include(&mut self, other: &Ranking) {
        let firsts = self.places.iter_mut().step_by(self.k).zip(other.places.iter().step_by(other.k));
        firsts.for_each(|(own, other)| own.score = own.score.max(other.score));
    }

    /// The c-transform of the other side's potential, or minus the floor if that is less.
    pub fn transform(&self) -> Vec<f64> {
        self.places.iter().step_by(self.k).map(|first| -first.score).collect()
    }
}

/// A problem's costs, and what runs the passes over them.
pub(crate) struct Pricing<'a> {
    device: &'a Device,
    /// The problem's, or its costs if they are few.
    pub geometry: Geometry,
    /// `None` where the host scans.
    kernels: Option<PricingKernels>,
}

/// A geometry on a device, in units that suit `epsilon`.
struct PricingKernels {
    prepared: Prepared,
    operators: Uploaded,
    epsilon: f64,
}

impl PricingKernels {
    fn upload(device: &Device, prepared: Prepared, epsilon: f64) -> Result<Self> {
        Ok(Self { operators: device.upload(&prepared, Self::accuracy(epsilon))?, prepared, epsilon })
    }

    fn accuracy(epsilon: f64) -> Accuracy {
        Accuracy { epsilon, tolerance: f64::EPSILON.sqrt(), may_truncate: true }
    }

    fn is_in_f32(&self) -> bool {
        self.operators.roundoff() >= f32::ROUNDOFF
    }
}

impl<'a> Pricing<'a> {
    /// `geometry` is the problem's, or [`stored_if_small`] of it. `annealed` is the last entropic problem on it.
    pub fn new(
        device: &'a Device,
        problem: &Problem,
        geometry: Geometry,
        annealed: Option<Setup>,
    ) -> Result<Self> {
        let kernels = match (&geometry, annealed) {
            (Geometry::Dense(_), _) => None,
            (_, Some(Setup { prepared, operators, accuracy, .. })) => {
                Some(PricingKernels { prepared, operators, epsilon: accuracy.epsilon })
            }
            _ => Some(PricingKernels::upload(device, Prepared::of(problem), problem.mean_cost())?),
        };
        Ok(Self { device, geometry, kernels })
    }

    /// Adds a step of the host's to the account of the call's work, with the number of costs that it computed or read.
    pub(super) fn record(&self, what: &'static str, pairs: usize) {
        self.device.meter().record_costs(&self.geometry, what, pairs);
    }

    /// Counts the time as that of the certificate, until the guard is dropped.
    pub(super) fn certifying(&self) -> PhaseGuard {
        self.device.meter().phase(Phase::Certify)
    }

    pub(super) fn is_in_f32(&self) -> bool {
        self.kernels.as_ref().is_some_and(PricingKernels::is_in_f32)
    }

    /// Goes to the next more precise way: from f32 to a GPU's precise kernels, from any short of f64 to the CPU's in f64, and
    /// from f64 to the host's scan, which has no doubts.
    pub(super) fn refine(&mut self) -> Result<()> {
        let Some(kernels) =
            self.kernels.take().filter(|kernels| !kernels.operators.strategy.profile.is_f64())
        else {
            return Ok(());
        };
        let on_gpu = match kernels.is_in_f32() {
            true => {
                self.device.upload_precise(&kernels.prepared, PricingKernels::accuracy(kernels.epsilon))?
            }
            false => None,
        };
        self.kernels = Some(match on_gpu {
            Some(operators) => PricingKernels { operators, ..kernels },
            None => PricingKernels::upload(&self.device.in_f64(), kernels.prepared, kernels.epsilon)?,
        });
        Ok(())
    }

    /// As [`rank`](Self::rank), with no floors.
    pub(super) fn best(&self, side: Side, bias: &[f64], k: usize) -> Result<Ranking> {
        self.rank(side, bias, &vec![f64::NEG_INFINITY; self.geometry.len(side)], k)
    }

    /// The `k` best partners of each point of `side` that score above its floor. `bias` is the other side's potential,
    /// and −∞ where that has no weight.
    pub(super) fn rank(&self, side: Side, bias: &[f64], floors: &[f64], k: usize) -> Result<Ranking> {
        let empty =
            |&score: &f64| std::iter::repeat_n(RankedPartner { score, partner: RankedPartner::EMPTY }, k);
        let mut ranking =
            Ranking { k, places: floors.iter().flat_map(empty).collect(), doubts: vec![0.0; floors.len()] };
        match &self.kernels {
            Some(PricingKernels { operators, epsilon, .. }) => {
                self.by_kernels(operators, Pass::exact(side, *epsilon, bias), &mut ranking)?
            }
            None => self.on_host(side, bias, &mut ranking),
        }
        Ok(ranking)
    }

    fn by_kernels(&self, operators: &Uploaded, pass: Pass, ranking: &mut Ranking) -> Result<()> {
        let k = ranking.k;
        let mut found = vec![
            RankedPartner { score: f64::NEG_INFINITY, partner: RankedPartner::EMPTY };
            ranking.places.len()
        ];
        operators.best(pass, k, &mut |entry| {
            rank(&mut found[entry.row * k..][..k], entry.score, entry.column);
            Ok(())
        })?;
        self.record("costs of the pairs that a pass picked", found.len());
        let rows = ranking.places.par_chunks_mut(k).zip(found.par_chunks(k)).zip(&mut ranking.doubts);
        rows.enumerate().for_each(|(row, ((places, found), doubt))| {
            let mut error = 0.0f64;
            for place in found.iter().filter(|place| place.partner != RankedPartner::EMPTY) {
                let partner = place.partner as usize;
                let score = pass.bias[partner] - self.geometry.cost(pass.side, row, partner);
                error = error.max(if score.is_finite() { (score - place.score).abs() } else { 0.0 });
                rank(places, score, partner);
            }
            *doubt = (found[k - 1].score + ERROR_MARGIN * error - places[0].score).max(0.0);
        });
        Ok(())
    }

    fn on_host(&self, side: Side, bias: &[f64], ranking: &mut Ranking) {
        let k = ranking.k;
        self.record(BEST_STEP, self.geometry.pairs());
        let task_points = (TASK_PAIRS / bias.len()).max(side.pick(1, MIN_TASK_COLUMNS));
        let task = |(task, places): (usize, &mut [RankedPartner])| {
            checkpoint();
            let first = task * task_points;
            match (&self.geometry, side) {
                (Geometry::Dense(costs), Side::B) => {
                    let mut floors: Vec<f64> = places.iter().step_by(k).map(|place| place.score).collect();
                    let columns = first..first + floors.len();
                    for (i, &bias) in bias.iter().enumerate() {
                        rank_across(places, &mut floors, i, bias, &costs.read_part(i, columns.clone()));
                    }
                }
                (Geometry::Dense(costs), Side::A) => {
                    (first..)
                        .zip(places.chunks_mut(k))
                        .for_each(|(i, places)| rank_along(places, bias, &costs.read_row(i)));
                }
                (clouds, _) => {
                    for (i, places) in (first..).zip(places.chunks_mut(k)) {
                        rank_along(places, bias, &clouds.costs_from(side, i));
                    }
                }
            }
        };
        if ranking.places.len() <= task_points * k {
            task((0, &mut ranking.places));
        } else {
            ranking.places.par_chunks_mut(task_points * k).enumerate().for_each(task);
        }
    }
}

/// The same costs, as a matrix if they are few.
pub(crate) fn stored_if_small(device: &Device, geometry: &Geometry) -> Geometry {
    if matches!(geometry, Geometry::Clouds { .. }) && geometry.pairs() <= MAX_STORED_EXACT_PAIRS {
        let _preparing = device.meter().phase(Phase::Prepare);
        device.meter().record_path(Path::StoredCosts);
        device.meter().record_costs(geometry, "storing the costs", geometry.pairs());
        Geometry::Dense(geometry.to_matrix())
    } else {
        geometry.clone()
    }
}

/// Ranks each point's one best partner.
fn firsts(device: &Device, problem: &Problem, side: Side, bias: &[f64]) -> Result<Ranking> {
    Pricing::new(device, problem, stored_if_small(device, &problem.geometry), None)?.best(side, bias, 1)
}

/// The least of the cost less `bias`, for each point of `side`.
pub(crate) fn c_transform(device: &Device, problem: &Problem, side: Side, bias: &[f64]) -> Result<Vec<f64>> {
    Ok(firsts(device, problem, side, bias)?.transform())
}

/// The partner at which each point of `side` has that least, if it has one at a finite cost.
pub(crate) fn best_partners(
    device: &Device,
    problem: &Problem,
    side: Side,
    bias: &[f64],
) -> Result<Vec<Option<usize>>> {
    let ranking = firsts(device, problem, side, bias)?;
    Ok((0..problem.geometry.len(side)).map(|point| ranking.first(point)).collect())
}

/// Ranks all the partners of one point.
fn rank_along(places: &mut [RankedPartner], bias: &[f64], costs: &[f64]) {
    let mut floor = places[0].score;
    let ((bias_chunks, bias_rest), (cost_chunks, cost_rest)) =
        (bias.as_chunks::<CHUNK>(), costs.as_chunks::<CHUNK>());
    for (chunk, (bias, costs)) in bias_chunks.iter().zip(cost_chunks).enumerate() {
        lanes_where(|lane| bias[lane] - costs[lane] > floor).for_each(|lane| {
            floor = rank(places, bias[lane] - costs[lane], chunk * CHUNK + lane);
        });
    }
    for (partner, (bias, cost)) in (bias_chunks.len() * CHUNK..).zip(bias_rest.iter().zip(cost_rest)) {
        rank(places, bias - cost, partner);
    }
}

/// Offers one partner to each of several points.
fn rank_across(places: &mut [RankedPartner], floors: &mut [f64], partner: usize, bias: f64, costs: &[f64]) {
    let (k, costs) = (places.len() / floors.len(), &costs[..floors.len()]);
    let mut offer = |point: usize| rank(&mut places[point * k..][..k], bias - costs[point], partner);
    let (floor_chunks, floor_rest) = floors.as_chunks_mut::<CHUNK>();
    let rest = floor_chunks.len() * CHUNK;
    for (chunk, (floors, costs)) in floor_chunks.iter_mut().zip(costs.as_chunks::<CHUNK>().0).enumerate() {
        lanes_where(|lane| bias - costs[lane] > floors[lane])
            .for_each(|lane| floors[lane] = offer(chunk * CHUNK + lane));
    }
    (rest..).zip(floor_rest).for_each(|(point, floor)| *floor = offer(point));
}

/// The lanes of a chunk that pass a test. All are tested first, with no branch, which the compiler vectorises.
#[inline(always)]
fn lanes_where(passes: impl Fn(usize) -> bool) -> SetBits {
    SetBits((0..CHUNK).fold(0, |mask, lane| mask | u32::from(passes(lane)) << lane))
}

/// The set bits of a mask.
struct SetBits(u32);

impl Iterator for SetBits {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize);
        self.0 &= self.0.wrapping_sub(1);
        lane
    }
}

//! Pricing for column generation: passes over all pairs that find each point's best partners, which are those
//! of highest score `g_j − C_ij`.
//!
//! A cost matrix is scanned on the host. Clouds are priced by their device's kernels, and the final pass by
//! its high-precision kernels. Whichever finds a pair, the host recomputes its cost in f64 from the cost's
//! definition.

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

/// The number of pairs in one parallel task when the host scans all the costs for each point's best partners.
const TASK_PAIRS: usize = 1 << 18;
/// The fewest columns in one parallel task that ranks partners for b's points. Such a task reads a slice of
/// this width from every row of the matrix.
const MIN_TASK_COLUMNS: usize = 64;
/// The number of scores that the host's scan for best partners tests at once, so that it can skip them
/// together if none is high enough.
const CHUNK: usize = 8;
/// In a pricing pass, the kernels' rounding error in a row's scores is assumed to be at most this many times
/// the largest error found by recomputing that row's best pairs in f64.
const ERROR_MARGIN: f64 = 4.0;

/// One slot in a point's list of best partners.
#[derive(Clone, Copy)]
struct RankedPartner {
    score: f64,
    /// The partner's index, or [`RankedPartner::EMPTY`] if the slot is unfilled. `score` is then the
    /// threshold that a partner must exceed.
    partner: u32,
}

impl RankedPartner {
    const EMPTY: u32 = u32::MAX;
}

/// Inserts `partner` into `places`, which is sorted by decreasing score, if `score` beats the last slot's.
/// Returns the last slot's new score, which the next partner must exceed.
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

/// The `k` highest-scoring partners of each point of one side, as found by a pricing pass.
pub(super) struct Ranking {
    k: usize,
    /// `k` slots for each point, best first.
    places: Vec<RankedPartner>,
    /// For each point, the most by which a pair missed through the kernels' rounding could outscore the best
    /// partner found, in cost units.
    pub uncertainties: Vec<f64>,
}

impl Ranking {
    /// Returns the ranked partners of `point` as (index, score), best first.
    pub fn partners(&self, point: usize) -> impl Iterator<Item = (usize, f64)> {
        let places = self.places[point * self.k..][..self.k].iter();
        places
            .filter(|place| place.partner != RankedPartner::EMPTY)
            .map(|place| (place.partner as usize, place.score))
    }

    /// Returns the best partner of `point`, or `None` if no partner scored above its threshold.
    pub fn first(&self, point: usize) -> Option<usize> {
        self.partners(point).next().map(|(partner, _)| partner)
    }

    /// Raises each point's best score to that in `other` where it is higher, so that
    /// [`transform`](Self::transform) covers the partners of both rankings. The partner indices do not
    /// change.
    pub fn include(&mut self, other: &Ranking) {
        let firsts = self.places.iter_mut().step_by(self.k).zip(other.places.iter().step_by(other.k));
        firsts.for_each(|(own, other)| own.score = own.score.max(other.score));
    }

    /// Returns the c-transform `min_j (C_ij − g_j)` for each point, or minus the point's score threshold if
    /// that is smaller.
    pub fn transform(&self) -> Vec<f64> {
        self.places.iter().step_by(self.k).map(|first| -first.score).collect()
    }
}

/// Runs pricing passes, which find each point's best partners among all pairs, on a device or on the host.
pub(crate) struct Pricing<'a> {
    device: &'a Device,
    /// The problem's geometry, with clouds replaced by their stored cost matrix if there are few pairs.
    pub geometry: Geometry,
    /// The device kernels that run the pricing passes. `None` if the host scans the costs in f64.
    kernels: Option<PricingKernels>,
}

/// A geometry uploaded to a device for pricing passes. `epsilon` adds no entropy, and only sets the units in
/// which the kernels compute.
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
    /// Prepares pricing passes on `geometry`, which is the problem's own or its costs stored as a matrix
    /// ([`stored_if_small`]). `annealed` is the last entropic stage of the warm start, if there was one,
    /// whose uploaded points are reused.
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

    /// Records a step done on the host in the call's work report, with the number of costs that it computed
    /// or read.
    pub(super) fn record(&self, what: &'static str, pairs: usize) {
        self.device.meter().record_costs(&self.geometry, what, pairs);
    }

    /// Attributes the elapsed time to the certification phase of the work report, until the guard is dropped.
    pub(super) fn certifying(&self) -> PhaseGuard {
        self.device.meter().phase(Phase::Certify)
    }

    pub(super) fn is_in_f32(&self) -> bool {
        self.kernels.as_ref().is_some_and(PricingKernels::is_in_f32)
    }

    /// Switches the pricing passes to the next higher precision: from f32 to a GPU's precise kernels if it
    /// has them, from anything below f64 to the CPU's f64 kernels, and from f64 kernels to the host's scan,
    /// which is exact.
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

    /// Returns the `k` highest-scoring partners of each point of `side`, with no threshold on the score.
    /// `bias` is the other side's potential, with −∞ at points of zero weight.
    pub(super) fn best(&self, side: Side, bias: &[f64], k: usize) -> Result<Ranking> {
        self.rank(side, bias, &vec![f64::NEG_INFINITY; self.geometry.len(side)], k)
    }

    /// Returns, for each point `i` of `side`, up to `k` partners of highest score `bias_j − C_ij` among those
    /// that score above `floors[i]`. `bias` is the other side's potential, with −∞ at points of zero weight.
    pub(super) fn rank(&self, side: Side, bias: &[f64], floors: &[f64], k: usize) -> Result<Ranking> {
        let empty =
            |&score: &f64| std::iter::repeat_n(RankedPartner { score, partner: RankedPartner::EMPTY }, k);
        let mut ranking = Ranking {
            k,
            places: floors.iter().flat_map(empty).collect(),
            uncertainties: vec![0.0; floors.len()],
        };
        match &self.kernels {
            Some(PricingKernels { operators, epsilon, .. }) => {
                self.by_kernels(operators, Pass::exact(side, *epsilon, bias), &mut ranking)?
            }
            None => self.on_host(side, bias, &mut ranking),
        }
        Ok(ranking)
    }

    /// Fills `ranking` with the partners that the device's kernels pick, rescored in f64, and estimates from
    /// the two scores' differences how far a missed partner could outscore each point's best.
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
        let rows = ranking.places.par_chunks_mut(k).zip(found.par_chunks(k)).zip(&mut ranking.uncertainties);
        rows.enumerate().for_each(|(row, ((places, found), uncertainty))| {
            let mut error = 0.0f64;
            for place in found.iter().filter(|place| place.partner != RankedPartner::EMPTY) {
                let partner = place.partner as usize;
                let score = pass.bias[partner] - self.geometry.cost(pass.side, row, partner);
                error = error.max(if score.is_finite() { (score - place.score).abs() } else { 0.0 });
                rank(places, score, partner);
            }
            *uncertainty = (found[k - 1].score + ERROR_MARGIN * error - places[0].score).max(0.0);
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

/// Returns the geometry as a stored cost matrix if it is a pair of clouds with few enough pairs, and
/// otherwise unchanged.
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

/// Runs one pricing pass that finds the single best partner of each point of `side`.
fn rank_best_only(device: &Device, problem: &Problem, side: Side, bias: &[f64]) -> Result<Ranking> {
    Pricing::new(device, problem, stored_if_small(device, &problem.geometry), None)?.best(side, bias, 1)
}

/// Returns the c-transform `min_j (C_ij − bias_j)` for each point `i` of `side`.
pub(crate) fn c_transform(device: &Device, problem: &Problem, side: Side, bias: &[f64]) -> Result<Vec<f64>> {
    Ok(rank_best_only(device, problem, side, bias)?.transform())
}

/// Returns `argmin_j (C_ij − bias_j)` for each point `i` of `side`, or `None` for a point with no partner at
/// a finite cost.
pub(crate) fn best_partners(
    device: &Device,
    problem: &Problem,
    side: Side,
    bias: &[f64],
) -> Result<Vec<Option<usize>>> {
    let ranking = rank_best_only(device, problem, side, bias)?;
    Ok((0..problem.geometry.len(side)).map(|point| ranking.first(point)).collect())
}

/// Scans one point's `costs` to all its partners, and keeps in `places` those of highest score `bias − cost`.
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

/// Tries to insert `partner`, at the score `bias − cost`, into the list of best partners of each of several
/// points, whose costs to it are `costs`. `floors` caches the score that each point's ranking must exceed.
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

/// Returns the lanes in `0..CHUNK` for which `passes` is true. All lanes are tested first, without branching,
/// so that the compiler can vectorise the test.
#[inline(always)]
fn lanes_where(passes: impl Fn(usize) -> bool) -> SetBits {
    SetBits((0..CHUNK).fold(0, |mask, lane| mask | u32::from(passes(lane)) << lane))
}

/// An iterator over the positions of a mask's set bits, lowest first.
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

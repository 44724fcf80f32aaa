//! The host's interface to Sinkhorn iterations that run entirely on a device (*resident* iterations). It
//! converts between the problem's units and order of points, in f64, and the kernels', in f32.

use rayon::prelude::*;

use super::lowering::Units;
use super::lowering::iteration::{
    BurstReport, KernelLoop, LoopKernels, LoopSettings, LoweredIterate, LoweredPoint, LoweredProblem,
    LoweredSide, TranslationKind,
};
use super::lowering::kernels::{FAR, LARGEST, UNREACHABLE};
use crate::error::{Error, Result};
use crate::model::{Constraint, Entropy, Side};
use crate::numeric::statistics::{median, systematic_sample};

/// The number of b's points that are sampled to find the *level*: the median of b's potential, which is
/// subtracted in f64 before the device iterates in f32.
const LEVEL_SAMPLE: usize = 21;

/// An uploaded geometry on which a device can run whole Sinkhorn iterations without the host. Each adapter
/// that wraps the geometry adds its offsets or its order of points to `frames`.
pub(crate) struct Resident<'a> {
    pub kernels: Box<dyn LoopKernels + 'a>,
    /// For each problem in the device's loop, the conversion to the kernels' units and order of points: a
    /// single entry, except in a batch.
    pub frames: Vec<ResidentUnits<'a>>,
    /// Returns, for an error of the device, whether the solve falls back to the CPU rather than failing.
    pub recovers_from: Box<dyn Fn(&Error) -> bool + Send + Sync + 'a>,
}

/// The conversion between a problem's costs C and its kernels' costs K,
/// `C_ij = unit · K_ij + offsets[A][i] + offsets[B][j]`, and between their orders of points.
pub(crate) struct ResidentUnits<'a> {
    pub unit: f64,
    /// The part of the cost that depends on one point alone, which the kernels leave out. It is in cost
    /// units, indexed by side and then by position in the kernels' order.
    pub offsets: [Vec<f64>; 2],
    /// For each side, the problem's index of the point at each position in the kernels' order. `None` if the
    /// two orders are the same.
    pub orders: Option<[&'a [usize]; 2]>,
}

/// The inputs of a device's Sinkhorn loop for one problem: its settings, each side's weights and penalty, and
/// the initial potential of b.
pub(crate) struct LoopStart<'a> {
    pub settings: LoopSettings,
    pub sides: &'a [Constraint; 2],
    pub potential_b: &'a [f64],
}

/// The last iterate of a device's Sinkhorn loop that Anderson acceleration's safeguard accepted, converted
/// back to the problem's units and order of points.
pub(crate) struct Snapshot {
    pub potentials: [Vec<f64>; 2],
    pub softmins: [Vec<f64>; 2],
    /// The annealing stage of the iterate: its ε is `2^stage` times the final ε.
    pub stage: u32,
    /// The number of iterations since the device's loop started, including those whose step was rejected.
    pub iterations: usize,
}

/// A Sinkhorn loop that is running on a device. If the device fails and the solve can fall back to the CPU,
/// its methods return `None` or `false` rather than an error.
pub(crate) struct ResidentLoop<'a> {
    resident: &'a Resident<'a>,
    kernels: Box<dyn KernelLoop>,
    /// For each problem, the constant (in cost units) that was subtracted from b's potential and added to a's
    /// before the conversion to f32.
    levels: Vec<f64>,
}

impl<'a> Resident<'a> {
    pub fn new(kernels: impl LoopKernels + 'a, frames: Vec<ResidentUnits<'a>>) -> Self {
        Self { kernels: Box::new(kernels), frames, recovers_from: Box::new(|_| false) }
    }

    /// Starts a Sinkhorn loop that runs entirely on the device, with one entry of `starts` for each problem.
    /// Returns `None` if the problems exceed the device's limits, or if the device failed and the solve falls
    /// back to the CPU.
    pub fn start(&'a self, starts: &[LoopStart]) -> Result<Option<ResidentLoop<'a>>> {
        let (problems, levels): (Vec<_>, Vec<_>) =
            self.frames.par_iter().zip(starts).map(|(frame, start)| frame.lower(start)).unzip();
        let kernels = self
            .none_on_fallback(self.kernels.passes().and_then(|passes| passes.start(&problems)))?
            .flatten();
        Ok(kernels.map(|kernels| ResidentLoop { resident: self, kernels, levels }))
    }

    /// Maps a success to `Ok(Some(..))`, and a device error after which the solve falls back to the CPU to
    /// `Ok(None)`. Other errors are passed on.
    pub fn none_on_fallback<T>(&self, result: Result<T>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| if (self.recovers_from)(&error) { Ok(None) } else { Err(error) })
    }
}

impl ResidentUnits<'_> {
    pub fn of(units: &Units) -> Self {
        Self { unit: units.unit, offsets: units.offsets.clone(), orders: None }
    }

    /// Returns the problem's index of the point of `side` that is at `position` in the kernels' order.
    #[inline]
    pub fn row(&self, side: Side, position: usize) -> usize {
        self.orders.map_or(position, |orders| orders[side][position])
    }

    /// Returns the value, in cost units, that is subtracted from a point's potential and softmin on the
    /// device: the part of the cost that depends on that point alone, minus the translation `level` on side a
    /// and plus it on side b.
    #[inline]
    pub fn origin(&self, side: Side, position: usize, level: f64) -> f64 {
        self.offsets[side][position] + side.pick(-level, level)
    }

    /// Converts the inputs of a device's Sinkhorn loop to kernel units, and also returns the *level*, the
    /// constant that was subtracted from b's potential. The level is that potential's median, which can dwarf
    /// its variation when ρ ≫ ε. It is 0 for a symmetric problem.
    fn lower(&self, start: &LoopStart) -> (LoweredProblem, f64) {
        let LoopStart { settings, sides, potential_b } = start;
        let weights: Vec<f64> =
            (0..potential_b.len()).map(|at| sides[Side::B].weights[self.row(Side::B, at)]).collect();
        let sample = systematic_sample(&weights, LEVEL_SAMPLE);
        let typical =
            sample.iter().map(|&(at, _)| potential_b[self.row(Side::B, at)] - self.offsets[Side::B][at]);
        let level = if settings.is_symmetric { 0.0 } else { median(typical) };
        (self.lower_at(start, level), level)
    }

    /// Converts the inputs of a device's Sinkhorn loop to kernel units and order, with the constant `level`
    /// (in cost units) subtracted from b's potential and added to a's.
    pub fn lower_at(
        &self,
        LoopStart { settings, sides, potential_b }: &LoopStart,
        level: f64,
    ) -> LoweredProblem {
        let finite = |number: f64| number.clamp(-LARGEST, LARGEST) as f32;
        let lowered = Side::map_parallel(sides[0].len().min(sides[1].len()), |side| {
            let constraint = &sides[side];
            let point = |at: usize| {
                let (row, origin) = (self.row(side, at), self.origin(side, at, level));
                let entropy = constraint.penalty.at(row).in_units_of(self.unit);
                LoweredPoint {
                    log_weight: constraint.log_weights[row].max(-FAR) as f32,
                    parameters: entropy.shader_parameters(origin / self.unit).map(finite),
                    potential: if side == Side::B {
                        finite((potential_b[row] - origin) / self.unit)
                    } else {
                        0.0
                    },
                }
            };
            LoweredSide {
                entropy: constraint.penalty.at(0),
                points: (0..constraint.len()).map(point).collect(),
            }
        });
        let translation = match sides.each_ref().map(|side| side.penalty.uniform().and_then(Entropy::kl_rho))
        {
            [Some(f64::INFINITY), Some(f64::INFINITY)] => TranslationKind::None,
            [Some(_), Some(_)] => TranslationKind::ClosedForm,
            _ => TranslationKind::Search,
        };
        let settings = LoopSettings { epsilon: settings.epsilon / self.unit, ..*settings };
        LoweredProblem { settings, translation, sides: lowered }
    }
}

impl ResidentLoop<'_> {
    /// Waits for the device's next burst (the Sinkhorn iterations between two readbacks) and returns each
    /// problem's progress. Returns `None` if the device failed and the solve falls back to the CPU.
    pub fn next_burst(&mut self) -> Result<Option<Vec<BurstReport>>> {
        self.resident.none_on_fallback(self.kernels.next_burst())
    }

    /// Copies each problem's last accepted potentials and softmins from the device's Sinkhorn loop to the
    /// host, for [`snapshot`](Self::snapshot). Returns `false` if the device failed and the solve falls back
    /// to the CPU.
    pub fn read_back(&mut self) -> Result<bool> {
        Ok(self.resident.none_on_fallback(self.kernels.read_back())?.is_some())
    }

    /// Continues the device's Sinkhorn loop on each stopped problem whose entry in `tolerances` is `Some`,
    /// with that new tolerance. Returns `false` if the device failed and the solve falls back to the CPU.
    pub fn resume(&mut self, tolerances: &[Option<f64>]) -> Result<bool> {
        Ok(self.resident.none_on_fallback(self.kernels.resume(tolerances))?.is_some())
    }

    /// Returns the last accepted potentials and softmins that were read back from the device's Sinkhorn loop
    /// for problem number `problem`, in that problem's units and order. Returns `None` if none have been read
    /// back, or if f32 has overflowed.
    pub fn snapshot(&self, problem: usize, sides: &[Constraint; 2]) -> Option<Snapshot> {
        let LoweredIterate { potentials, softmins, shift, stage, iterations } =
            self.kernels.accepted(problem)?;
        let (frame, level) = (&self.resident.frames[problem], self.levels[problem]);
        let raise = |side: Side, numbers: &[f32]| {
            let mut raised = vec![0.0; sides[side].len()];
            for (at, &number) in numbers[..raised.len()].iter().enumerate() {
                let own = frame.origin(side, at, level)
                    + frame.unit * (f64::from(number) + side.pick(shift, -shift));
                raised[frame.row(side, at)] =
                    if f64::from(number) > -UNREACHABLE { f64::INFINITY } else { own };
            }
            raised
        };
        let points = sides[0].len().min(sides[1].len());
        let is_finite = shift.is_finite()
            && potentials
                .iter()
                .chain(&softmins)
                .all(|numbers| numbers.iter().all(|number| number.is_finite()));
        is_finite.then(|| Snapshot {
            // Rounding may have left a potential just outside the domain of the penalty's conjugate φ*, so it
            // is clamped.
            potentials: Side::map_parallel(points, |side| {
                let raised = raise(side, potentials[side]);
                sides[side].map(|i, entropy| raised[i].max(entropy.lowest_potential()))
            }),
            softmins: Side::map_parallel(points, |side| raise(side, softmins[side])),
            stage,
            iterations,
        })
    }
}

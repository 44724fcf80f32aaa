//! Iterations that stay on a device, in the problem's own units and row order.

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

/// The potential's level is its median over this many points of b.
const LEVEL_SAMPLE: usize = 21;

/// A geometry on a device that can iterate by itself. Each adapter adds what it does to the frames.
pub(crate) struct Resident<'a> {
    pub kernels: Box<dyn LoopKernels + 'a>,
    /// One, or one for each problem of a batch.
    pub frames: Vec<ResidentUnits<'a>>,
    /// Says whether the CPU takes over after an error.
    pub recovers_from: Box<dyn Fn(&Error) -> bool + Send + Sync + 'a>,
}

/// How a problem's costs and rows relate to its kernels': `C = unit · K + offsets[A] + offsets[B]`.
pub(crate) struct ResidentUnits<'a> {
    pub unit: f64,
    /// In the kernels' order.
    pub offsets: [Vec<f64>; 2],
    /// The problem's row at each of the kernels' positions, if they are sorted.
    pub orders: Option<[&'a [usize]; 2]>,
}

/// A problem to iterate on, from a potential of b.
pub(crate) struct LoopStart<'a> {
    pub settings: LoopSettings,
    pub sides: &'a [Constraint; 2],
    pub potential_b: &'a [f64],
}

/// The last iterate that the device accepted.
pub(crate) struct Snapshot {
    pub potentials: [Vec<f64>; 2],
    pub softmins: [Vec<f64>; 2],
    pub stage: u32,
    /// Those of this loop so far, rejected ones included.
    pub iterations: usize,
}

/// Iterations that are under way. A failure that the CPU takes over from only ends them.
pub(crate) struct ResidentLoop<'a> {
    resident: &'a Resident<'a>,
    kernels: Box<dyn KernelLoop>,
    /// For each problem, the constant that was moved from b's potential to a's.
    levels: Vec<f64>,
}

impl<'a> Resident<'a> {
    pub fn new(kernels: impl LoopKernels + 'a, frames: Vec<ResidentUnits<'a>>) -> Self {
        Self { kernels: Box::new(kernels), frames, recovers_from: Box::new(|_| false) }
    }

    /// `None` if the device declines, or has failed and left the work to the CPU.
    pub fn start(&'a self, starts: &[LoopStart]) -> Result<Option<ResidentLoop<'a>>> {
        let (problems, levels): (Vec<_>, Vec<_>) =
            self.frames.par_iter().zip(starts).map(|(frame, start)| frame.lower(start)).unzip();
        let kernels = self
            .unless_recovered(self.kernels.passes().and_then(|passes| passes.start(&problems)))?
            .flatten();
        Ok(kernels.map(|kernels| ResidentLoop { resident: self, kernels, levels }))
    }

    /// `None` after an error that the CPU takes over from.
    pub fn unless_recovered<T>(&self, result: Result<T>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| if (self.recovers_from)(&error) { Ok(None) } else { Err(error) })
    }
}

impl ResidentUnits<'_> {
    pub fn of(units: &Units) -> Self {
        Self { unit: units.unit, offsets: units.offsets.clone(), orders: None }
    }

    /// The problem's row at one of the kernels' positions.
    #[inline]
    pub fn row(&self, side: Side, position: usize) -> usize {
        self.orders.map_or(position, |orders| orders[side][position])
    }

    /// What the device measures a point's potential and softmin from.
    #[inline]
    pub fn origin(&self, side: Side, position: usize, level: f64) -> f64 {
        self.offsets[side][position] + side.pick(-level, level)
    }

    /// Also gives the level: a typical potential of b, which may dwarf what varies when ρ ≫ ε.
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

    /// With `level` moved from b's potential to a's.
    pub fn lower_at(
        &self,
        LoopStart { settings, sides, potential_b }: &LoopStart,
        level: f64,
    ) -> LoweredProblem {
        let finite = |number: f64| number.clamp(-LARGEST, LARGEST) as f32;
        let lowered = Side::both_at_once(sides[0].len().min(sides[1].len()), |side| {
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
    /// A report for each problem, or `None` once the CPU has taken over.
    pub fn next_burst(&mut self) -> Result<Option<Vec<BurstReport>>> {
        self.resident.unless_recovered(self.kernels.next_burst())
    }

    /// As [`KernelLoop::read_back`]. It is `false` if the CPU has taken over.
    pub fn read_back(&mut self) -> Result<bool> {
        Ok(self.resident.unless_recovered(self.kernels.read_back())?.is_some())
    }

    /// As [`KernelLoop::resume`]. It is `false` if the CPU has taken over.
    pub fn resume(&mut self, tolerances: &[Option<f64>]) -> Result<bool> {
        Ok(self.resident.unless_recovered(self.kernels.resume(tolerances))?.is_some())
    }

    /// `None` before the first iteration, or if f32 has overflowed.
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
            // Rounding may have left a potential just outside the domain of φ*.
            potentials: Side::both_at_once(points, |side| {
                let raised = raise(side, potentials[side]);
                sides[side].map(|i, entropy| raised[i].max(entropy.lowest_potential()))
            }),
            softmins: Side::both_at_once(points, |side| raise(side, softmins[side])),
            stage,
            iterations,
        })
    }
}

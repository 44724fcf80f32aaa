//! The contract of iterations that stay on a device.
//!
//! The host keeps each point's *origin* in f64, and the device iterates in f32 on the potentials' distance from it.

use std::any::Any;

use crate::error::Result;
use crate::model::Entropy;

/// How a problem is to be iterated on, and when the device should stop.
#[derive(Clone, Copy)]
pub(crate) struct LoopSettings {
    /// The ε of the last stage.
    pub epsilon: f64,
    /// The stage to start at, whose ε is 2^stage times that, and the iterations that it has had.
    pub stage: u32,
    pub stage_iterations: usize,
    /// The residual that ends the last stage, and the others.
    pub tolerance: f64,
    pub stage_tolerance: f64,
    pub max_stage_iterations: usize,
    /// The share of a stage's tolerance that a pass may leave out.
    pub truncation_share: f64,
    /// The solve's iterations so far, and the most in all.
    pub iterations: usize,
    pub max_iterations: usize,
    /// The device is stuck once the residual has not fallen by this share in this many iterations.
    pub min_improvement: f64,
    pub patience: usize,
    /// These three are the same for all the problems of a batch.
    pub translates: bool,
    pub mixes: bool,
    pub is_symmetric: bool,
}

/// What it takes to find the best translation, from the least work to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TranslationKind {
    /// Between two balanced sides it changes nothing.
    None,
    ClosedForm,
    Search,
}

/// A problem in kernel units and in the kernels' order of points.
pub(crate) struct LoweredProblem {
    pub settings: LoopSettings,
    pub translation: TranslationKind,
    pub sides: [LoweredSide; 2],
}

pub(crate) struct LoweredSide {
    /// That of the first point. The others differ only in ρ.
    pub entropy: Entropy,
    pub points: Vec<LoweredPoint>,
}

#[derive(Clone, Copy)]
pub(crate) struct LoweredPoint {
    pub log_weight: f32,
    /// [`Entropy::shader_parameters`] at the point's origin.
    pub parameters: [f32; 2],
    /// To start from, on b.
    pub potential: f32,
}

/// Why the device has stopped iterating on a problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stop {
    AtTolerance,
    AtLimit,
    /// The residual is on a plateau, or down to f32's rounding.
    Stuck,
}

/// What one problem did in a burst of iterations.
pub(crate) struct BurstReport {
    /// Each iteration's residual and stage.
    pub log: Vec<(f64, u32)>,
    pub stop: Option<Stop>,
}

/// The last iterate that the safeguard accepted. The vectors may have padding after the last point.
pub(crate) struct LoweredIterate<'a> {
    pub potentials: [&'a [f32]; 2],
    pub softmins: [&'a [f32]; 2],
    /// To be added to a's numbers, and taken from b's.
    pub shift: f64,
    pub stage: u32,
    /// Those of this loop so far, rejected ones included.
    pub iterations: usize,
}

/// A barycenter on a fixed support, in units of ε and relative to the host's levels.
pub(crate) struct LoweredBarycenter {
    /// Of these, the tolerance and the limits on the iterations count.
    pub settings: LoopSettings,
    /// ε / (ρ + ε)
    pub softness: f64,
    /// Each member's bias on the support, and then the support's own.
    pub state: Vec<Vec<f32>>,
    /// One for each member, and when debiasing one more: the support against itself.
    pub terms: Vec<LoweredTerm>,
}

/// A problem whose side a is the support.
pub(crate) struct LoweredTerm {
    pub problem: LoweredProblem,
    /// A member's share in the mean of the softmins.
    pub share: f32,
    /// What the levels leave in its update.
    pub constant: f32,
    /// For each of the kernels' positions, on a. The support against itself has its softmin on b.
    pub bias_links: Vec<Link>,
    pub softmin_links: Vec<Link>,
}

/// A number at this point of the support is `offset` plus the kernels' own over ε.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub point: usize,
    pub offset: f32,
}

pub(crate) struct BarycenterReport {
    /// Those of this loop so far.
    pub iterations: usize,
    pub stop: Option<Stop>,
}

/// A geometry on a device that can iterate by itself.
pub(crate) trait LoopKernels: Sync {
    fn passes(&self) -> Result<Box<dyn DevicePasses>>;
}

impl<K: LoopKernels + ?Sized> LoopKernels for &K {
    fn passes(&self) -> Result<Box<dyn DevicePasses>> {
        (**self).passes()
    }
}

/// A geometry's passes, for one loop to take. Starting gives `None` past the device's limits.
pub(crate) trait DevicePasses: Any {
    /// One problem, or one for each slot of a batch, all with the same kinds of penalty.
    fn start(self: Box<Self>, problems: &[LoweredProblem]) -> Result<Option<Box<dyn KernelLoop>>>;

    /// These passes are the first term's. It also gives `None` if the other terms' are on another device.
    fn start_barycenter(
        self: Box<Self>,
        others: Vec<Box<dyn DevicePasses>>,
        barycenter: &LoweredBarycenter,
    ) -> Result<Option<Box<dyn BarycenterLoop>>>;
}

/// A barycenter's iterations that are under way.
pub(crate) trait BarycenterLoop {
    /// Waits for the next burst, with another queued behind it.
    fn next_burst(&mut self) -> Result<BarycenterReport>;

    /// The state of the lowest residual as of the last burst, with padding after each part. It is empty before the first.
    fn best_state(&self) -> Vec<&[f32]>;
}

/// Iterations that are under way.
pub(crate) trait KernelLoop: Send + Sync {
    /// Waits for the next burst, with another queued behind it, and gives a report for each problem.
    fn next_burst(&mut self) -> Result<Vec<BurstReport>>;

    /// Fetches the accepted iterates, unless the last burst brought them. Those of large problems seldom come with one.
    fn read_back(&mut self) -> Result<()>;

    /// The last that came back. It outlives a failure of the device.
    fn accepted(&self, problem: usize) -> Option<LoweredIterate<'_>>;

    /// Sets each problem that is given a tolerance going again, once it has stopped at its last.
    fn resume(&mut self, tolerances: &[Option<f64>]) -> Result<()>;
}

impl LoweredProblem {
    /// The numbers of points of a and of b.
    pub fn lens(&self) -> [usize; 2] {
        self.sides.each_ref().map(|side| side.points.len())
    }
}

//! The interface, in kernel units, to Sinkhorn and barycenter iterations that run entirely on a device.
//!
//! The host keeps an *origin* for each point's potential in f64. The device iterates in f32 on the difference
//! between the potential and that origin, which keeps its numbers small.

use std::any::Any;

use crate::error::Result;
use crate::model::Entropy;

/// The ε-annealing schedule, acceleration and stopping rules of an iteration loop that runs on a device.
#[derive(Clone, Copy)]
pub(crate) struct LoopSettings {
    /// The final ε, at which the last annealing stage runs.
    pub epsilon: f64,
    /// The annealing stage to start at. Its ε is `2^stage · epsilon`, so 0 is the last stage.
    pub stage: u32,
    /// The number of iterations already done in the starting stage.
    pub stage_iterations: usize,
    /// The residual at which the last annealing stage, and so the loop, ends.
    pub tolerance: f64,
    /// The residual at which each ε-annealing stage before the last ends, in a device's Sinkhorn loop.
    pub stage_tolerance: f64,
    /// The number of iterations after which an annealing stage before the last ends, whatever its residual.
    pub max_stage_iterations: usize,
    /// The share of a row's mass that each pass of a device's loop may skip, as a fraction of the current
    /// stage's tolerance.
    pub truncation_share: f64,
    /// The number of iterations that the solve has done before the device's loop takes over.
    pub iterations: usize,
    /// The limit on the solve's total number of iterations, including those before the device's loop took
    /// over.
    pub max_iterations: usize,
    /// The relative decrease of the residual that counts as progress. The device's loop stops with
    /// [`Stop::Stuck`] after `patience` iterations without such a decrease.
    pub min_improvement: f64,
    /// The number of iterations without a relative decrease of the residual by `min_improvement`, after which
    /// the device's loop stops with [`Stop::Stuck`].
    pub patience: usize,
    /// Whether each iteration applies the optimal translation `(f + λ, g − λ)` of the potentials
    /// (translation-invariant Sinkhorn). It must be the same for all problems of a batch.
    pub translates: bool,
    /// Whether the device's Sinkhorn loop uses Anderson acceleration. It must be the same for all problems of
    /// a batch.
    pub mixes: bool,
    /// Whether the problem is between a measure and itself, so that both sides share one potential. It must
    /// be the same for all problems of a batch.
    pub is_symmetric: bool,
}

/// How the optimal translation `(f + λ, g − λ)` of the potentials is found. The variants are ordered from the
/// cheapest to the most expensive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TranslationKind {
    /// No translation is needed: with both sides balanced, translating the potentials does not change the
    /// dual objective.
    None,
    /// The optimal translation has a closed form, because each side is balanced or has a KL penalty with one
    /// ρ for all its points.
    ClosedForm,
    /// The optimal translation is found by a one-dimensional search, which works for any penalties.
    Search,
}

/// The inputs of a device's Sinkhorn loop for one problem, in kernel units and in the kernels' order of
/// points.
pub(crate) struct LoweredProblem {
    pub settings: LoopSettings,
    pub translation: TranslationKind,
    pub sides: [LoweredSide; 2],
}

/// One side of a problem, as a device's Sinkhorn loop takes it: its kind of marginal penalty, and the data of
/// each point.
pub(crate) struct LoweredSide {
    /// The marginal penalty of the side's first point. The other points' penalties differ from it only in ρ.
    pub entropy: Entropy,
    pub points: Vec<LoweredPoint>,
}

/// One point's inputs to a device's Sinkhorn loop, in kernel units.
#[derive(Clone, Copy)]
pub(crate) struct LoweredPoint {
    pub log_weight: f32,
    /// The two numbers that describe the point's penalty to the shader, for a potential measured from the
    /// point's origin (an offset that the host keeps in f64). See [`Entropy::shader_parameters`].
    pub parameters: [f32; 2],
    /// The initial potential of a point of b, in kernel units and minus an offset that the host keeps in f64.
    /// It is 0 for a point of a.
    pub potential: f32,
}

/// Why the device has stopped iterating on a problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stop {
    /// The device's loop stopped because the residual reached the tolerance.
    AtTolerance,
    /// The device's loop stopped at the solve's limit on iterations.
    AtLimit,
    /// The device's loop gave up because the residual stopped falling: it is on a plateau, or at the level of
    /// f32's rounding error.
    Stuck,
}

/// The progress of one problem during a burst (the device's iterations between two readbacks).
pub(crate) struct BurstReport {
    /// The residual and the annealing stage of each iteration that the device ran since the previous
    /// readback.
    pub log: Vec<(f64, u32)>,
    /// Why the device stopped iterating on the problem, or `None` if it is still iterating.
    pub stop: Option<Stop>,
}

/// The last iterate that the safeguard of the device's Anderson acceleration accepted, in kernel units and
/// order. The slices are indexed by side, and may have padding after the last point.
pub(crate) struct LoweredIterate<'a> {
    pub potentials: [&'a [f32]; 2],
    pub softmins: [&'a [f32]; 2],
    /// A translation of the device's iterate, in kernel units, that the host must add to a's potentials and
    /// softmins and subtract from b's.
    pub shift: f64,
    /// The annealing stage of the iterate: its ε is `2^stage` times the final ε.
    pub stage: u32,
    /// The number of iterations since the device's loop started, including those whose step was rejected.
    pub iterations: usize,
}

/// A fixed-support barycenter problem, as a device iterates on it. Biases are in units of ε, and relative to
/// constants (*levels*) that the host keeps in f64.
pub(crate) struct LoweredBarycenter {
    /// The ε, truncation and stopping rules of a barycenter's loop on a device. That loop does no annealing
    /// or translation.
    pub settings: LoopSettings,
    /// `ε / (ρ + ε)`, where ρ is the strength of the KL penalty. It is 0 for a balanced barycenter.
    pub softness: f64,
    /// A barycenter's initial iterate, as vectors over its fixed support, in units of ε: the bias of each
    /// input measure's transport problem, followed by the support's own bias.
    pub state: Vec<Vec<f32>>,
    /// One transport problem for each input measure and, for a debiased barycenter, a last one between the
    /// support and itself.
    pub terms: Vec<LoweredTerm>,
}

/// One of the transport problems in a barycenter's objective. Its side a is the barycenter's support.
pub(crate) struct LoweredTerm {
    pub problem: LoweredProblem,
    /// The weight of this input measure in the mean of the inputs' softmins, from which the barycenter is
    /// updated. It is 0 for the debiasing term, between the support and itself.
    pub share: f32,
    /// A constant, in units of ε, that is added to the bias update of this transport term of a barycenter. It
    /// makes up for the means that the host subtracted from the biases and softmins to keep them small for
    /// f32.
    pub constant: f32,
    /// For each point of a barycenter's support, in this transport term's kernel order, the index and offset
    /// that convert the term's bias to and from the barycenter's own order and units.
    pub bias_links: Vec<Link>,
    /// For each point in this transport term's kernel order, the index and offset that convert the term's
    /// softmin to the barycenter's own order and units. The points are those of side a, or of side b for the
    /// debiasing term.
    pub softmin_links: Vec<Link>,
}

/// Maps one position in a barycenter term's kernel order to the support point `point`. The barycenter's value
/// at that point, in units of ε, is `offset + (the kernels' value) / ε`.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub point: usize,
    pub offset: f32,
}

/// The progress of a barycenter's loop on a device, as of the latest readback.
pub(crate) struct BarycenterReport {
    /// The number of iterations since the device's loop started.
    pub iterations: usize,
    pub stop: Option<Stop>,
}

/// An uploaded geometry whose device can run whole iterations without the host.
pub(crate) trait LoopKernels: Sync {
    /// Returns the geometry's softmin passes on the device, from which one Sinkhorn or barycenter loop can be
    /// started there.
    fn passes(&self) -> Result<Box<dyn DevicePasses>>;
}

impl<K: LoopKernels + ?Sized> LoopKernels for &K {
    fn passes(&self) -> Result<Box<dyn DevicePasses>> {
        (**self).passes()
    }
}

/// A geometry's softmin passes on a device, which are consumed to start one iteration loop there.
pub(crate) trait DevicePasses: Any {
    /// Starts a Sinkhorn loop on one problem, or on all the problems of a batch. All must have the same kinds
    /// of penalty. Returns `None` if they exceed the device's limits.
    fn start(self: Box<Self>, problems: &[LoweredProblem]) -> Result<Option<Box<dyn KernelLoop>>>;

    /// Starts a fixed-support barycenter's loop on the device. `self` holds the passes of its first term
    /// (transport problem), and `others` those of the remaining terms. Returns `None` if the problem exceeds
    /// the device's limits, or if the terms are not all on one device.
    fn start_barycenter(
        self: Box<Self>,
        others: Vec<Box<dyn DevicePasses>>,
        barycenter: &LoweredBarycenter,
    ) -> Result<Option<Box<dyn BarycenterLoop>>>;
}

/// A fixed-support barycenter's iteration loop that is running on a device.
pub(crate) trait BarycenterLoop {
    /// Waits for the device's next burst (the barycenter iterations between two readbacks) and returns its
    /// progress. Another burst is queued first, so that the device stays busy.
    fn next_burst(&mut self) -> Result<BarycenterReport>;

    /// Returns the barycenter's biases that had the lowest residual as of the last readback, laid out like
    /// [`LoweredBarycenter::state`] with padding after each vector. It is empty before the first readback.
    fn best_state(&self) -> Vec<&[f32]>;
}

/// A Sinkhorn loop that is running on a device, in kernel units, on one problem or on a batch.
pub(crate) trait KernelLoop: Send + Sync {
    /// Waits for the device's next burst (the Sinkhorn iterations between two readbacks) and returns each
    /// problem's progress. Another burst is queued first, so that the device stays busy.
    fn next_burst(&mut self) -> Result<Vec<BurstReport>>;

    /// Copies to the host each problem's last potentials and softmins that Anderson acceleration's safeguard
    /// accepted, unless the last readback of progress included them. For large problems it seldom does.
    fn read_back(&mut self) -> Result<()>;

    /// Returns the last iterate of problem number `problem` that Anderson acceleration's safeguard accepted
    /// and that was read back, or `None` if there is none yet. It is held on the host, so it survives a
    /// failure of the device.
    fn accepted(&self, problem: usize) -> Option<LoweredIterate<'_>>;

    /// Continues the device's Sinkhorn loop on problems that stopped at their tolerance. Each problem whose
    /// entry in `tolerances` is `Some` iterates on to that new tolerance.
    fn resume(&mut self, tolerances: &[Option<f64>]) -> Result<()>;
}

impl LoweredProblem {
    /// Returns the numbers of points of a and of b.
    pub fn lens(&self) -> [usize; 2] {
        self.sides.each_ref().map(|side| side.points.len())
    }
}

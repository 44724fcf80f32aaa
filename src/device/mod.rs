//! Where a solve runs: choosing a backend, opening and checking a GPU, and falling back to the CPU.

mod auto;
mod buffers;
mod cache;
mod calibration;
mod engine;
mod fallback;
mod gpus;
pub(crate) mod kernel_rates;
mod known_answers;
mod metering;
#[cfg(feature = "mpi")]
pub mod mpi;
pub(crate) mod names;
mod precise;
pub(crate) mod setup;
mod shared;
mod task;
#[cfg(test)]
mod tests;
mod upload;

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use buffers::{BufferMeasure, BufferRows};
pub use engine::Precision;
use fearless_simd::Level;
pub use task::Task;

use self::engine::Engine;
use self::fallback::Fallback;
use self::known_answers::checked;
use crate::backend::Ranks;
use crate::backend::cpu::instruction_set;
use crate::backend::gpu::{Context, KernelFamily, Tiling, adapter};
use crate::error::{Error, Result};
use crate::model::Problem;
use crate::ops::meter::Tally;
use crate::ops::{MemoryBudget, Meter};
use crate::strategy::Shape;

/// The kind of a [`Device`]. It displays as `gpu`, `cpu` or `reference`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// WGSL kernels through wgpu.
    Gpu,
    /// SIMD kernels on threads.
    Cpu,
    /// Plain f64 loops.
    Reference,
}

/// Takes a solve's iterations, residual and ε.
type Watcher = Arc<dyn Fn(usize, f64, f64) + Send + Sync + RefUnwindSafe>;

/// Where the O(N·M) work runs. Cheap to clone, and shareable between threads.
///
/// It displays as a description of the hardware.
#[derive(Clone)]
pub struct Device {
    engine: Engine,
    /// Whether a solve must stay in f32.
    is_f32_only: bool,
    budget: MemoryBudget,
    interrupt: Option<Arc<AtomicBool>>,
    /// Those of the tasks that this device was handed to, which act as `interrupt` does.
    task_interrupts: Vec<Arc<AtomicBool>>,
    watcher: Option<Watcher>,
    /// A GPU for the large problems, while it works. The engine is then the CPU.
    fallback: Option<Arc<Fallback>>,
    /// Other processes that share the rows.
    ranks: Option<Arc<dyn Ranks>>,
    /// Whether this is the CPU, taking the problems that a GPU does not.
    stands_in_for_gpu: bool,
    /// Records the work of the call that made this clone. It is not running in a device that the user holds.
    meter: Meter,
    /// Work that no call has yet reported, such as opening the GPU. The next call to end reports it.
    unreported: Arc<Mutex<Tally>>,
}

impl Device {
    /// The best hardware GPU for the problems that it is measured to solve sooner, and else the CPU backend, which
    /// also takes over if the GPU cannot be opened, gives a wrong answer to a known problem, or fails later.
    /// [`gpu_failure`](Self::gpu_failure) then says why, and a later solve tries the GPU afresh.
    ///
    /// The GPU is not opened until the process's solves on the CPU add up to the time that opening it takes.
    pub fn auto() -> Self {
        Self { fallback: Some(Arc::default()), ..Self::cpu(Precision::Auto) }
    }

    /// The best adapter that works, which is a software one only if there is no other. It never falls back.
    /// `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` narrow the choice.
    pub fn gpu() -> Result<Self> {
        Self::nth_gpu(0)
    }

    /// As [`gpu`](Self::gpu), counting round the adapters of the best kind, so that processes can take one each.
    pub fn nth_gpu(index: usize) -> Result<Self> {
        Self::opening(|meter| Ok(gpus::open_nth(index, meter)?.context))
    }

    /// The GPU that [`auto`](Self::auto) would take: the best hardware adapter that works. The process keeps it open until it fails.
    pub fn hardware_gpu() -> Option<Self> {
        Self::opening(|meter| gpus::best_hardware(meter).ok().flatten().map(|gpu| gpu.context).ok_or(())).ok()
    }

    /// Keeps small problems off this GPU and on the CPU, and goes on there if the GPU fails. A solve keeps its
    /// potentials, and [`gpu_failure`](Self::gpu_failure) says what happened. Any other device is left as it is.
    #[must_use]
    pub fn or_cpu(self) -> Self {
        let Engine::Gpu(context) = &self.engine else { return self };
        let fallback = Some(Arc::new(Fallback::of(context.clone())));
        Self { engine: Engine::Cpu(Level::new(), Precision::F32), fallback, ..self }
    }

    /// Why this device first took the CPU in place of a GPU that failed, if it ever has.
    pub fn gpu_failure(&self) -> Option<&Error> {
        self.fallback
            .as_ref()
            .and_then(|fallback| fallback.failure())
            .or_else(|| self.ranks.as_ref()?.gpu_failure())
    }

    /// Runs on an application's own wgpu device. It needs no optional feature, and a device that is short of a limit is
    /// refused with that limit's name.
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        adapter::check_limits(&device.limits())?;
        Self::opening(|meter| checked(Context::wrap(device, queue), meter))
    }

    /// Limits that suit [`from_wgpu`](Self::from_wgpu): wgpu's downlevel defaults, with seven storage buffers per
    /// stage. wgpu's own defaults exceed them.
    pub fn required_limits() -> wgpu::Limits {
        adapter::required_limits()
    }

    /// The widest SIMD instructions of this processor, on rayon's current thread pool.
    pub fn cpu(precision: Precision) -> Self {
        let first = if precision == Precision::F64 { precision } else { Precision::F32 };
        Self { is_f32_only: precision == Precision::F32, ..Self::of(Engine::Cpu(Level::new(), first)) }
    }

    /// The same device, on which a solve ends as [`Stalled`](crate::Status::Stalled) where it would go on in f64. One
    /// that computes in f64 is left as it is.
    #[must_use]
    pub fn f32_only(self) -> Self {
        Self { is_f32_only: self.precision() == Precision::F32, ..self }
    }

    /// The same device, which spends at most `bytes` on storing kernels that it could compute again. The default is 1 GiB.
    ///
    /// What does not fit is computed on each pass, so the budget sets the time and not the accuracy. It is of the GPU's
    /// memory on a GPU, and the solves on this device and its clones share it. Memory that is linear in the input, and
    /// the arrays of a dense Gromov-Wasserstein solve, come on top.
    #[must_use]
    pub fn memory_budget(self, bytes: usize) -> Self {
        Self { budget: MemoryBudget::new(bytes), ..self }
    }

    /// The same device, whose GPU gets its work in submissions of about `time` at most, so that an application's own wait
    /// less on the queue. Two are queued at once. The default is 0.1 s, and `time` is kept between 0.2 ms and 0.5 s.
    ///
    /// A solve takes longer in short submissions. Any device but one that was opened on a GPU is left as it is.
    #[must_use]
    pub fn submission_time(self, time: Duration) -> Self {
        if let Engine::Gpu(context) = &self.engine {
            return Self { engine: Engine::Gpu(context.with_submission_time(time)), ..self };
        }
        let given = self.fallback.as_ref().and_then(|fallback| fallback.given());
        let shortened = given.map(|context| Arc::new(Fallback::of(context.with_submission_time(time))));
        Self { fallback: shortened.or(self.fallback), ..self }
    }

    /// The bytes that it may spend on storing what it could compute again.
    pub(crate) fn memory(&self) -> usize {
        self.budget.total()
    }

    /// Whether a solve may compute in f64, from the start or later.
    pub(crate) fn allows_f64(&self) -> bool {
        !self.is_f32_only
    }

    /// Whether a solve that f32 cannot finish goes on in f64.
    pub(crate) fn can_raise_precision(&self) -> bool {
        self.allows_f64() && self.precision() == Precision::F32
    }

    /// The CPU backend in f64, under the same interrupt.
    pub(crate) fn in_f64(&self) -> Self {
        Self { is_f32_only: false, ..self.on(Engine::Cpu(Level::new(), Precision::F64)) }
    }

    /// Slow, single-threaded f64 loops, for checking the other backends.
    pub fn reference() -> Self {
        Self::of(Engine::Reference)
    }

    /// The same device, on which every solver ends as [`Cancelled`](crate::Status::Cancelled), with its result so
    /// far, once `flag` is set.
    #[must_use]
    pub fn interrupted_by(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: Some(flag), ..self }
    }

    /// The same device, whose solves all show their progress to `watcher`, from any thread.
    #[doc(hidden)]
    #[must_use]
    pub fn watched_by(self, watcher: Option<Watcher>) -> Self {
        Self { watcher, ..self }
    }

    pub(crate) fn show_progress(&self, iterations: usize, residual: f64, epsilon: f64) {
        self.watcher.iter().for_each(|watcher| watcher(iterations, residual, epsilon));
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupt.iter().chain(&self.task_interrupts).any(|flag| flag.load(Ordering::Relaxed))
    }

    /// The GPU that this device falls back from, if a pass of this many multiply-adds should run on it.
    pub(crate) fn gpu_for(&self, work: usize) -> Option<Device> {
        Some(self.on(Engine::Gpu(self.fallback.as_ref()?.gpu_for(work, &self.meter)?)))
    }

    /// The same for a batch, which fills a GPU as one problem of all its work would.
    pub(crate) fn gpu_for_all(&self, problems: &[Problem]) -> Option<Device> {
        self.gpu_for(
            problems
                .iter()
                .map(|problem| Shape::new(&problem.geometry, None, false).work())
                .fold(0, usize::saturating_add),
        )
    }

    /// Whether passes of `work` multiply-adds would run on this process's CPU backend alone.
    pub(crate) fn keeps_to_own_cpu(&self, work: usize) -> bool {
        matches!(self.engine, Engine::Cpu(..)) && self.ranks.is_none() && self.gpu_for(work).is_none()
    }

    /// Whether the CPU takes over after this error.
    pub(crate) fn recovers_from(&self, error: &Error) -> bool {
        self.fallback.as_ref().is_some_and(|fallback| fallback.recovers_from(error))
    }

    /// The CPU backend in f32, under the same interrupt.
    pub(crate) fn host(&self) -> Self {
        Self { stands_in_for_gpu: true, ..self.on(Engine::Cpu(Level::new(), Precision::F32)) }
    }

    fn on(&self, engine: Engine) -> Self {
        Self {
            is_f32_only: self.is_f32_only,
            budget: self.budget.clone(),
            interrupt: self.interrupt.clone(),
            task_interrupts: self.task_interrupts.clone(),
            watcher: self.watcher.clone(),
            meter: self.meter.clone(),
            unreported: self.unreported.clone(),
            engine: engine.with_meter(&self.meter),
            fallback: None,
            ranks: None,
            stands_in_for_gpu: false,
        }
    }

    /// This device with each tile that its kernels can take, and the tile's name.
    pub(crate) fn with_each_tile(&self) -> Vec<(String, Self)> {
        let Engine::Gpu(context) = &self.engine else { return Vec::new() };
        let with = |tile: Tiling| {
            let families = KernelFamily::ALL.into_iter().filter(|family| family.tiles().contains(&tile));
            let context = families.fold(context.clone(), |context, family| context.with_tile(family, tile));
            (format!("{tile:?}"), self.on(Engine::Gpu(context)))
        };
        context.tuning.tiles_of(KernelFamily::HighDimension).into_iter().map(with).collect()
    }

    /// This device, with a GPU's kernels of large problems for small ones too. In high dimension it stores the costs if
    /// `stores`, and else screens them.
    pub(crate) fn as_if_large(&self, stores: bool) -> Self {
        match &self.engine {
            Engine::Gpu(context) => self.on(Engine::Gpu(context.as_if_large(stores))),
            _ => self.clone(),
        }
    }

    /// A GPU's driver and tuning.
    pub(crate) fn details(&self) -> Option<String> {
        if let Engine::Gpu(context) = self.current() { Some(context.details()) } else { None }
    }

    /// The engine that the last large problem ran on.
    fn current(&self) -> Engine {
        self.fallback
            .as_ref()
            .and_then(|fallback| fallback.in_use())
            .map_or_else(|| self.engine.clone(), Engine::Gpu)
    }

    fn of_gpu(context: Arc<Context>) -> Self {
        Self::of(Engine::Gpu(context))
    }

    fn of(engine: Engine) -> Self {
        Self {
            engine,
            is_f32_only: false,
            budget: MemoryBudget::default(),
            interrupt: None,
            task_interrupts: Vec::new(),
            watcher: None,
            fallback: None,
            ranks: None,
            stands_in_for_gpu: false,
            meter: Meter::default(),
            unreported: Arc::default(),
        }
    }

    /// A description of each adapter that [`Device::gpu`] would try, in its order.
    pub fn adapters() -> Vec<String> {
        adapter::candidates().iter().map(|found| adapter::describe(&found.get_info())).collect()
    }

    /// The same, each with the reason that it does not open or pass its check, if it does not.
    pub(crate) fn checked_adapters() -> Vec<(String, Option<Error>)> {
        gpus::try_each()
    }

    /// The kind of this device. One that chooses is a GPU from each use of one until that fails.
    pub fn backend(&self) -> Backend {
        match self.current() {
            Engine::Gpu(_) => Backend::Gpu,
            Engine::Cpu(..) => Backend::Cpu,
            Engine::Reference => Backend::Reference,
        }
    }

    /// The precision that its solves start in.
    pub fn precision(&self) -> Precision {
        self.engine.precision()
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.current() {
            Engine::Gpu(context) => f.write_str(&context.describe()),
            Engine::Cpu(level, precision) => {
                write!(f, "{}, {} threads, {precision}", instruction_set(level), rayon::current_num_threads())
            }
            Engine::Reference => f.write_str("plain loops, 1 thread, f64"),
        }
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Device({}: {self})", self.backend())
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Backend::Gpu => "gpu",
            Backend::Cpu => "cpu",
            Backend::Reference => "reference",
        })
    }
}

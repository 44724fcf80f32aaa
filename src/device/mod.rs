//! [`Device`], which decides where a solve runs. This module chooses a backend, opens a GPU and checks its
//! kernels, and falls back to the CPU when the GPU fails.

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
use self::known_answers::check_on_open;
use crate::backend::Ranks;
use crate::backend::cpu::instruction_set;
use crate::backend::gpu::{Context, KernelFamily, Tiling, adapter};
use crate::error::{Error, Result};
use crate::model::Problem;
use crate::ops::meter::Tally;
use crate::ops::{MemoryBudget, Meter};
use crate::strategy::Shape;

/// The kind of processor that a [`Device`] runs on. It displays as `gpu`, `cpu` or `reference`.
///
/// ```
/// use ferrot::{Backend, Device, Precision};
///
/// assert_eq!(Device::cpu(Precision::Auto).backend(), Backend::Cpu);
/// assert_eq!(Device::reference().backend().to_string(), "reference");
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// A GPU, which runs WGSL compute shaders through wgpu.
    Gpu,
    /// The CPU, which runs SIMD kernels on several threads.
    Cpu,
    /// Plain single-threaded f64 loops on the CPU, for checking the other backends.
    Reference,
}

/// A callback that observes a solve's progress. It is given the iteration count, residual and current ε.
type Watcher = Arc<dyn Fn(usize, f64, f64) + Send + Sync + RefUnwindSafe>;

/// The CPU or GPU that runs a solver's O(N·M) work on the pairs of points.
///
/// A `Device` is cheap to clone, and threads can share one. It displays as a description of the hardware.
/// Start with [`Device::auto`].
///
/// ```
/// use std::time::Duration;
///
/// use ferrot::{Backend, Device, Precision, Problem, Sinkhorn};
///
/// let device = Device::auto().f32_only().memory_budget(256 << 20).submission_time(Duration::from_millis(5));
/// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
/// let solution = Sinkhorn::default().solve(&device, &problem)?;
/// assert!((solution.transport_cost() - 2.0).abs() < 1e-6);
///
/// // So small a problem stays on the CPU.
/// assert_eq!((device.backend(), device.precision()), (Backend::Cpu, Precision::F32));
/// assert!(device.gpu_failure().is_none());
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone)]
pub struct Device {
    engine: Engine,
    /// Whether a solve must stay in f32, even if rounding stalls it and f64 would let it converge.
    is_f32_only: bool,
    /// The memory that solves may spend on caching kernel entries and costs. Clones of the device share it.
    budget: MemoryBudget,
    /// The user's cancellation flag, from [`Device::interrupted_by`], if any. Solves stop once it is `true`.
    interrupt: Option<Arc<AtomicBool>>,
    /// The cancellation flags of the [`Task`]s that this device runs inside. Any of them cancels a solve.
    task_interrupts: Vec<Arc<AtomicBool>>,
    watcher: Option<Watcher>,
    /// Set by `Device::auto` and `Device::or_cpu`: it sends large problems to a GPU, and tracks that GPU's
    /// failures. When this is `Some`, `engine` is the CPU, which runs the small problems and takes over from
    /// a failed GPU.
    fallback: Option<Arc<Fallback>>,
    /// The MPI ranks among which the rows of each pass are distributed, or `None` in a single process.
    ranks: Option<Arc<dyn Ranks>>,
    /// Whether this device is the CPU substitute, from [`Device::host`], for problems that a GPU cannot or
    /// should not run. It only affects how the work report explains the choice of hardware.
    stands_in_for_gpu: bool,
    /// Records the work and time of the library call that owns this clone of the device. In a device that the
    /// user holds, the meter is inactive and records nothing.
    meter: Meter,
    /// The counts and times of work that no library call has reported yet, such as opening the GPU. The next
    /// call to finish on this device or a clone adds it to its own report.
    unreported: Arc<Mutex<Tally>>,
}

impl Device {
    /// Returns a device that runs each problem on the CPU or on the best hardware GPU, whichever is measured
    /// to be faster at the problem's size.
    ///
    /// The CPU also takes over if the GPU cannot be opened, gives a wrong answer to a known problem, or fails
    /// later. [`gpu_failure`](Self::gpu_failure) then returns the cause, and a later solve tries the GPU
    /// again.
    ///
    /// Opening a GPU is slow, so it is put off until the time that a GPU could have saved on this process's
    /// solves adds up to the time that opening one takes.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &problem)?;
    /// assert!((solution.transport_cost() - 2.0).abs() < 1e-6);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn auto() -> Self {
        Self { fallback: Some(Arc::default()), ..Self::cpu(Precision::Auto) }
    }

    /// Opens the best GPU adapter that works, and uses it for problems of any size. There is no fallback to
    /// the CPU if the GPU fails.
    ///
    /// A software adapter is used only if no hardware one works. The environment variables `WGPU_BACKEND` and
    /// `WGPU_ADAPTER_NAME` narrow the choice.
    ///
    /// Fails with [`Error::NoAdapter`] if there is no adapter, and with [`Error::Gpu`] if every adapter fails
    /// to open or gives a wrong answer to a known problem.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Backend, Device};
    ///
    /// assert_eq!(Device::gpu()?.backend(), Backend::Gpu);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gpu() -> Result<Self> {
        Self::nth_gpu(0)
    }

    /// Opens GPU number `index`, so that the processes on a machine with several GPUs can use one each.
    ///
    /// Only adapters with the device type and graphics API of the best one are numbered, and `index` wraps
    /// around. If that adapter fails, the others are tried. The errors are those of [`gpu`](Self::gpu).
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Backend, Device};
    ///
    /// // The second GPU, or the first if the machine has only one.
    /// assert_eq!(Device::nth_gpu(1)?.backend(), Backend::Gpu);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn nth_gpu(index: usize) -> Result<Self> {
        Self::open_metered(|meter| Ok(gpus::open_nth(index, meter)?.context))
    }

    /// Returns the best hardware GPU that works, which is the one that [`auto`](Self::auto) uses, or `None`
    /// if there is none. The process keeps that GPU open until it fails, so later calls are cheap.
    ///
    /// ```
    /// use ferrot::{Device, Precision};
    ///
    /// let device = Device::hardware_gpu().unwrap_or_else(|| Device::cpu(Precision::Auto));
    /// println!("solving on {device}");
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn hardware_gpu() -> Option<Self> {
        Self::open_metered(|meter| gpus::best_hardware(meter).ok().flatten().map(|gpu| gpu.context).ok_or(()))
            .ok()
    }

    /// Adds a CPU fallback to a GPU device: small problems run on the CPU, and so does a solve whose GPU
    /// fails.
    ///
    /// Such a solve continues from its last potentials, and [`gpu_failure`](Self::gpu_failure) returns the
    /// cause. A device that was not opened on a GPU is returned unchanged.
    ///
    /// The GPU takes passes of 2²⁸ multiply-adds or more, which is about 4,200 points a side in 3-D.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// let device = Device::gpu()?.or_cpu();
    /// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
    /// let solution = Sinkhorn::default().solve(&device, &problem)?;
    /// assert_eq!(solution.work().host_pairs, solution.work().pairs); // Too small for the GPU.
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    #[must_use]
    pub fn or_cpu(self) -> Self {
        let Engine::Gpu(context) = &self.engine else { return self };
        let fallback = Some(Arc::new(Fallback::with_gpu(context.clone())));
        Self { engine: Engine::Cpu(Level::new(), Precision::F32), fallback, ..self }
    }

    /// Returns the first GPU error that made this device fall back to the CPU, or `None` if it never has.
    pub fn gpu_failure(&self) -> Option<&Error> {
        self.fallback
            .as_ref()
            .and_then(|fallback| fallback.failure())
            .or_else(|| self.ranks.as_ref()?.gpu_failure())
    }

    /// Returns a device that runs on an application's own wgpu device and queue, and can share its buffers.
    ///
    /// No optional wgpu feature is needed. Fails with [`Error::InvalidInput`], naming the limit, if one of
    /// the device's limits is too low (see [`required_limits`](Self::required_limits)), and with
    /// [`Error::Gpu`] if the device fails or gives a wrong answer to a known problem.
    ///
    /// It uses `SHADER_F64` if the application has requested that feature, and never uses matrix units.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Backend, Device, wgpu};
    ///
    /// let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    /// let adapter = pollster::block_on(instance.request_adapter(&Default::default())).expect("an adapter");
    /// let required_limits = Device::required_limits();
    /// let descriptor = wgpu::DeviceDescriptor { required_limits, ..Default::default() };
    /// let (own, queue) = pollster::block_on(adapter.request_device(&descriptor)).expect("a device");
    ///
    /// assert_eq!(Device::from_wgpu(own, queue)?.backend(), Backend::Gpu);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        adapter::check_limits(&device.limits())?;
        Self::open_metered(|meter| check_on_open(Context::wrap(device, queue), meter))
    }

    /// Returns limits to request for a wgpu device that will be passed to [`from_wgpu`](Self::from_wgpu).
    ///
    /// They are wgpu's downlevel defaults, raised to seven storage buffers per shader stage.
    /// `wgpu::Limits::default()` is higher, and also suffices.
    ///
    /// The kernels can run with less, down to these:
    ///
    /// | limit | at least |
    /// |---|---|
    /// | `max_storage_buffers_per_shader_stage` | 7 |
    /// | `max_uniform_buffers_per_shader_stage` | 2 |
    /// | `max_dynamic_uniform_buffers_per_pipeline_layout` | 1 |
    /// | `max_bindings_per_bind_group` | 9 |
    /// | `max_uniform_buffer_binding_size` | 256 B |
    /// | `max_storage_buffer_binding_size` | 64 KiB |
    /// | `max_buffer_size` | 256 KiB |
    /// | `max_compute_invocations_per_workgroup`, `max_compute_workgroup_size_x` | 64 |
    /// | `max_compute_workgroup_storage_size` | 8 KiB |
    /// | `max_compute_workgroups_per_dimension` | 2 |
    ///
    /// ```
    /// assert_eq!(ferrot::Device::required_limits().max_storage_buffers_per_shader_stage, 7);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn required_limits() -> wgpu::Limits {
        adapter::required_limits()
    }

    /// Returns a CPU device, whose kernels compute in `precision`. They use this processor's widest SIMD
    /// instructions, and run on rayon's current thread pool.
    ///
    /// ```
    /// use ferrot::{Device, Precision, Problem, Sinkhorn};
    ///
    /// let problem = Problem::from_cost_matrix([[0.1]], [1.0], [1.0])?;
    /// let solution = Sinkhorn::default().solve(&Device::cpu(Precision::F64), &problem)?;
    /// assert!((solution.transport_cost() - 0.1).abs() < 1e-12);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn cpu(precision: Precision) -> Self {
        let first = if precision == Precision::F64 { precision } else { Precision::F32 };
        Self {
            is_f32_only: precision == Precision::F32,
            ..Self::from_engine(Engine::Cpu(Level::new(), first))
        }
    }

    /// Forbids the switch from f32 to f64: a solve that f32 cannot finish ends as
    /// [`Stalled`](crate::Status::Stalled). A device that already computes in f64 is returned unchanged.
    #[must_use]
    pub fn f32_only(self) -> Self {
        Self { is_f32_only: self.precision() == Precision::F32, ..self }
    }

    /// Sets the most memory, in bytes, to spend on caching kernel entries and costs. The default is 1 GiB.
    ///
    /// Entries that do not fit are recomputed on each pass, so the budget affects speed and not accuracy. On
    /// a GPU it limits GPU memory. All solves on this device and its clones share the one budget. It does not
    /// cover memory that is linear in the input, or the arrays of a dense Gromov-Wasserstein solve.
    ///
    /// Outside the budget, a long solve in high dimension takes about 600 bytes a point on a GPU, or up to
    /// 140 bytes a point of b for each CPU thread. From 96 dimensions, the CPU also stores the costs if they
    /// are at most twice as many as the coordinates. Each MPI rank has its own budget.
    #[must_use]
    pub fn memory_budget(self, bytes: usize) -> Self {
        Self { budget: MemoryBudget::new(bytes), ..self }
    }

    /// Limits each submission to the GPU's queue to about `time`, so that an application's own submissions
    /// wait less behind a solve.
    ///
    /// Two submissions are queued at once, and shorter ones make a solve slower. The default is 0.1 s, and
    /// `time` is clamped to between 0.2 ms and 0.5 s. This has no effect on a CPU device or on
    /// [`auto`](Self::auto), only on a device that was opened on a GPU.
    #[must_use]
    pub fn submission_time(self, time: Duration) -> Self {
        if let Engine::Gpu(context) = &self.engine {
            return Self { engine: Engine::Gpu(context.with_submission_time(time)), ..self };
        }
        let given = self.fallback.as_ref().and_then(|fallback| fallback.given_gpu());
        let shortened = given.map(|context| Arc::new(Fallback::with_gpu(context.with_submission_time(time))));
        Self { fallback: shortened.or(self.fallback), ..self }
    }

    /// Returns the device's total [memory budget](Self::memory_budget) for cached kernels and costs, in
    /// bytes.
    pub(crate) fn memory(&self) -> usize {
        self.budget.total()
    }

    /// Returns whether a solve may compute in f64, either from the start or after f32 has stalled.
    pub(crate) fn allows_f64(&self) -> bool {
        !self.is_f32_only
    }

    /// Returns whether the device computes in f32 and may switch to f64 when f32 cannot finish a solve.
    pub(crate) fn can_raise_precision(&self) -> bool {
        self.allows_f64() && self.precision() == Precision::F32
    }

    /// Returns a CPU device in f64, even if this one is restricted to f32. It shares this device's
    /// cancellation flags, memory budget and work meter.
    pub(crate) fn in_f64(&self) -> Self {
        Self { is_f32_only: false, ..self.with_engine(Engine::Cpu(Level::new(), Precision::F64)) }
    }

    /// Returns the reference device: slow, single-threaded f64 loops, for checking the other backends.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[0.5], [1.5]])?);
    /// let problem = Problem::new(&a, &b).epsilon(0.5);
    /// let expected = Sinkhorn::default().solve(&Device::reference(), &problem)?;
    /// let found = Sinkhorn::default().solve(&Device::auto(), &problem)?;
    /// assert!((found.value() - expected.value()).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn reference() -> Self {
        Self::from_engine(Engine::Reference)
    }

    /// Attaches a cancellation flag. Once `flag` is `true`, every solver on this device stops, and returns
    /// its result so far with the status [`Cancelled`](crate::Status::Cancelled).
    ///
    /// ```
    /// use std::sync::Arc;
    /// use std::sync::atomic::{AtomicBool, Ordering};
    ///
    /// use ferrot::{Device, Measure, Problem, Sinkhorn, Status};
    ///
    /// let flag = Arc::new(AtomicBool::new(false));
    /// let device = Device::auto().interrupted_by(flag.clone());
    /// flag.store(true, Ordering::Relaxed); // From a Ctrl-C handler, say.
    ///
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[0.5], [1.5], [2.5]])?);
    /// let solution = Sinkhorn::default().solve(&device, &Problem::new(&a, &b))?;
    /// assert_eq!(solution.status(), Status::Cancelled);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    #[must_use]
    pub fn interrupted_by(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: Some(flag), ..self }
    }

    /// Makes every solve on this device report its iteration count, residual and ε to `watcher`, which may be
    /// called from any thread. `None` removes the watcher.
    #[doc(hidden)]
    #[must_use]
    pub fn watched_by(self, watcher: Option<Watcher>) -> Self {
        Self { watcher, ..self }
    }

    /// Passes a solve's progress to the device's watcher, if it has one.
    pub(crate) fn show_progress(&self, iterations: usize, residual: f64, epsilon: f64) {
        self.watcher.iter().for_each(|watcher| watcher(iterations, residual, epsilon));
    }

    /// Returns whether the user's cancellation flag, or that of an enclosing [`Task`], is set.
    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupt.iter().chain(&self.task_interrupts).any(|flag| flag.load(Ordering::Relaxed))
    }

    /// Returns a device on the GPU that should run passes of `work` multiply-adds, opening the GPU if need
    /// be.
    ///
    /// Returns `None` if the passes should run on this device's own backend. Only `Device::auto` and
    /// `Device::or_cpu` delegate to a GPU, so a plain GPU device always returns `None`.
    pub(crate) fn gpu_for(&self, work: usize) -> Option<Device> {
        Some(self.with_engine(Engine::Gpu(self.fallback.as_ref()?.gpu_for(work, &self.meter)?)))
    }

    /// Returns a device on the GPU that should run a batch of `problems`, or `None` to stay on this device's
    /// own backend. [`gpu_for`](Self::gpu_for) decides from their total multiply-adds per pass, because a
    /// batch fills a GPU as well as a single problem of that much work would.
    pub(crate) fn gpu_for_all(&self, problems: &[Problem]) -> Option<Device> {
        self.gpu_for(
            problems
                .iter()
                .map(|problem| Shape::new(&problem.geometry, None, false).work())
                .fold(0, usize::saturating_add),
        )
    }

    /// Returns whether passes of `work` multiply-adds would run on this process's CPU backend, and so not on
    /// a GPU, on the reference or across MPI ranks.
    pub(crate) fn runs_on_local_cpu(&self, work: usize) -> bool {
        matches!(self.engine, Engine::Cpu(..)) && self.ranks.is_none() && self.gpu_for(work).is_none()
    }

    /// Returns whether `error` is a GPU failure after which this device falls back to the CPU. If so, the
    /// failure is recorded, and the caller should repeat its work on the CPU.
    pub(crate) fn recovers_from(&self, error: &Error) -> bool {
        self.fallback.as_ref().is_some_and(|fallback| fallback.recovers_from(error))
    }

    /// Returns a CPU device in f32, for work that a GPU cannot or should not run. It shares this device's
    /// cancellation flags, memory budget and work meter.
    pub(crate) fn host(&self) -> Self {
        Self { stands_in_for_gpu: true, ..self.with_engine(Engine::Cpu(Level::new(), Precision::F32)) }
    }

    /// Returns a device with this one's settings that runs on the backend `engine` alone, with no switching
    /// between GPU and CPU, and no MPI ranks.
    fn with_engine(&self, engine: Engine) -> Self {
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

    /// Returns a copy of this GPU device for each [`Tiling`] (division of the pairs among threads) that
    /// autotuning could choose, with the tiling's name, so that all of them can be checked. The list is empty
    /// if the device's own backend is not a GPU.
    pub(crate) fn with_each_tiling(&self) -> Vec<(String, Self)> {
        let Engine::Gpu(context) = &self.engine else { return Vec::new() };
        let with = |tiling: Tiling| {
            let families = KernelFamily::ALL.into_iter().filter(|family| family.tiles().contains(&tiling));
            let context =
                families.fold(context.clone(), |context, family| context.with_tiling(family, tiling));
            (format!("{tiling:?}"), self.with_engine(Engine::Gpu(context)))
        };
        context.tuning.tilings_of(KernelFamily::HighDimension).into_iter().map(with).collect()
    }

    /// Returns a copy of a GPU device that runs even small problems on the kernels meant for large ones, so
    /// that those can be tested cheaply. In high dimension it stores the cost matrix if `stores`, and
    /// otherwise uses screening passes, which find the tiles that hold mass so that later passes skip the
    /// rest. Any other device is cloned unchanged.
    pub(crate) fn as_if_large(&self, stores: bool) -> Self {
        match &self.engine {
            Engine::Gpu(context) => self.with_engine(Engine::Gpu(context.as_if_large(stores))),
            _ => self.clone(),
        }
    }

    /// Describes the GPU's driver and tuning parameters, for a bug report. Returns `None` if no GPU is in
    /// use.
    pub(crate) fn details(&self) -> Option<String> {
        if let Engine::Gpu(context) = self.current_engine() { Some(context.details()) } else { None }
    }

    /// Returns the backend to describe to the user: the GPU that `Device::auto` or `Device::or_cpu` last
    /// chose for a problem, unless it has failed since, and otherwise the device's own backend.
    fn current_engine(&self) -> Engine {
        self.fallback
            .as_ref()
            .and_then(|fallback| fallback.gpu_in_use())
            .map_or_else(|| self.engine.clone(), Engine::Gpu)
    }

    fn from_context(context: Arc<Context>) -> Self {
        Self::from_engine(Engine::Gpu(context))
    }

    fn from_engine(engine: Engine) -> Self {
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

    /// Describes each GPU adapter that [`Device::gpu`] would try, best first, without opening any.
    ///
    /// ```
    /// for adapter in ferrot::Device::adapters() {
    ///     println!("{adapter}"); // Its name, graphics API and kind.
    /// }
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn adapters() -> Vec<String> {
        adapter::candidates().iter().map(|found| adapter::describe(&found.get_info())).collect()
    }

    /// Opens and checks every GPU adapter. Returns each one's description, with its error if it failed.
    pub(crate) fn checked_adapters() -> Vec<(String, Option<Error>)> {
        gpus::check_each_adapter()
    }

    /// Returns the kind of processor that this device runs on.
    ///
    /// For [`auto`](Self::auto) and [`or_cpu`](Self::or_cpu), this is `Gpu` once a solve has used the GPU,
    /// and `Cpu` before that or after the GPU fails.
    pub fn backend(&self) -> Backend {
        match self.current_engine() {
            Engine::Gpu(_) => Backend::Gpu,
            Engine::Cpu(..) => Backend::Cpu,
            Engine::Reference => Backend::Reference,
        }
    }

    /// Returns the precision that solves on this device start in: `F32` or `F64`, and never `Auto`.
    pub fn precision(&self) -> Precision {
        self.engine.precision()
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.current_engine() {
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

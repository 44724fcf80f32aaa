//! Where a solve runs.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fearless_simd::Level;

use super::calibration::calibrated;
use super::cpu::instruction_set;
use super::gpu::{Context, adapter};
use super::standby::Standby;
use super::{Demands, Operators};
use crate::error::{Error, Result};
use crate::model::Geometry;

/// The numbers that the O(N·M) kernels compute in. Everything else is in f64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Reaches a residual of about `1e-7 · cost / ε`.
    #[default]
    F32,
    /// On the CPU only, at a third of the speed.
    F64,
}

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

/// Where the O(N·M) work runs. Cheap to clone, and shareable between threads.
///
/// It displays as a description of the hardware.
#[derive(Clone)]
pub struct Device {
    pub(super) engine: Engine,
    interrupt: Option<Arc<AtomicBool>>,
    /// A GPU that takes the large problems off the engine, which is then the CPU.
    pub(super) standby: Option<Arc<Standby>>,
    /// Other processes that share the rows.
    pub(super) team: Option<Arc<dyn Team>>,
}

pub(super) trait Team: Send + Sync {
    fn gpu_failure(&self) -> Option<&Error>;

    /// `None` if the geometry is too small to share.
    fn upload(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        demands: Demands,
    ) -> Option<Result<Arc<dyn Operators>>>;
}

#[derive(Clone)]
pub(super) enum Engine {
    Gpu(Arc<Context>),
    Cpu(Level, Precision),
    Reference,
}

impl Device {
    /// The best hardware GPU under [`or_cpu`](Self::or_cpu), or the CPU backend in f32 if there is none. The GPU
    /// is not opened until a problem is large enough for it.
    pub fn auto() -> Self {
        Self { standby: Some(Arc::default()), ..Self::cpu(Precision::F32) }
    }

    /// The best adapter that works, which is a software one only if there is no other. It never falls back.
    /// `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` narrow the choice.
    pub fn gpu() -> Result<Self> {
        Self::nth_gpu(0)
    }

    /// As [`gpu`](Self::gpu), counting round the adapters of the best kind, so that processes can take one each.
    pub fn nth_gpu(index: usize) -> Result<Self> {
        let mut adapters = adapter::candidates();
        let kind = |found: &wgpu::Adapter| (found.get_info().device_type, found.get_info().backend);
        let best = adapters.first().map(kind);
        adapters.sort_by_key(|found| Some(kind(found)) != best);
        let equals = adapters.iter().filter(|found| Some(kind(found)) == best).count();
        adapters[..equals].rotate_left(index % equals.max(1));
        let mut first_error = None;
        for found in adapters {
            match Self::open(&found) {
                Ok(device) => return Ok(device),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(adapter::none_found))
    }

    /// The GPU that [`auto`](Self::auto) would take: the best hardware adapter that works. It opens once per process.
    pub fn hardware_gpu() -> Option<Self> {
        static CHOICE: OnceLock<Option<Device>> = OnceLock::new();
        let is_hardware = |found: &wgpu::Adapter| !adapter::is_software(&found.get_info());
        CHOICE
            .get_or_init(|| {
                adapter::candidates()
                    .into_iter()
                    .filter(is_hardware)
                    .find_map(|found| Self::open(&found).ok())
            })
            .clone()
    }

    /// Keeps small problems off this GPU and on the CPU, and goes on there if the GPU fails. A solve keeps its
    /// potentials, and [`gpu_failure`](Self::gpu_failure) says what happened. Any other device is left as it is.
    #[must_use]
    pub fn or_cpu(self) -> Self {
        let Engine::Gpu(_) = self.engine else { return self };
        let standby = Some(Arc::new(Standby::of(self.engine)));
        Self { engine: Engine::Cpu(Level::new(), Precision::F32), standby, ..self }
    }

    /// Why this device has left its GPU for the CPU, if it has.
    pub fn gpu_failure(&self) -> Option<&Error> {
        self.standby
            .as_ref()
            .and_then(|standby| standby.failure())
            .or_else(|| self.team.as_ref()?.gpu_failure())
    }

    /// Runs on an application's own wgpu device. It needs no optional feature.
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        Ok(Self::of(Engine::Gpu(calibrated(Context::wrap(device, queue))?)))
    }

    /// The widest SIMD instructions of this processor, on rayon's current thread pool.
    pub fn cpu(precision: Precision) -> Self {
        Self::of(Engine::Cpu(Level::new(), precision))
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

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    /// The CPU backend in f32, under the same interrupt.
    pub(crate) fn host(&self) -> Self {
        self.on(Engine::Cpu(Level::new(), Precision::F32))
    }

    pub(super) fn on(&self, engine: Engine) -> Self {
        Self { interrupt: self.interrupt.clone(), ..Self::of(engine) }
    }

    pub(crate) fn details(&self) -> Option<String> {
        if let Engine::Gpu(context) = self.current() { Some(context.details()) } else { None }
    }

    fn current(&self) -> &Engine {
        self.standby.as_ref().and_then(|standby| standby.in_use()).unwrap_or(&self.engine)
    }

    pub(super) fn of(engine: Engine) -> Self {
        Self { engine, interrupt: None, standby: None, team: None }
    }

    /// A description of each adapter that [`Device::gpu`] would try, in its order.
    pub fn adapters() -> Vec<String> {
        adapter::candidates().iter().map(|found| adapter::describe(&found.get_info())).collect()
    }

    /// The kind of this device. One that chooses is a GPU from its first use of one until that fails.
    pub fn backend(&self) -> Backend {
        match self.current() {
            Engine::Gpu(_) => Backend::Gpu,
            Engine::Cpu(..) => Backend::Cpu,
            Engine::Reference => Backend::Reference,
        }
    }

    /// The precision of its kernels.
    pub fn precision(&self) -> Precision {
        match self.engine {
            Engine::Gpu(_) => Precision::F32,
            Engine::Cpu(_, precision) => precision,
            Engine::Reference => Precision::F64,
        }
    }

    fn open(adapter: &wgpu::Adapter) -> Result<Self> {
        Ok(Self::of(Engine::Gpu(calibrated(Context::open(adapter)?)?)))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.current() {
            Engine::Gpu(context) => f.write_str(&context.describe()),
            Engine::Cpu(level, precision) => {
                write!(
                    f,
                    "{}, {} threads, {precision}",
                    instruction_set(*level),
                    rayon::current_num_threads()
                )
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

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Precision::F32 => "f32",
            Precision::F64 => "f64",
        })
    }
}

//! Where a solve runs.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fearless_simd::Level;

use super::cpu::instruction_set;
use super::gpu::{Context, adapter};
use super::reference::Reference;
use super::{Demands, Operators, Pass};
use crate::error::{Error, Result};
use crate::model::{Cost, Geometry, Matrix, Side};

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
}

#[derive(Clone)]
pub(super) enum Engine {
    Gpu(Arc<Context>),
    Cpu(Level, Precision),
    Reference,
}

impl Device {
    /// The best hardware GPU that works, or else the CPU backend in f32. It never takes a software
    /// adapter. The choice is made once per process.
    pub fn auto() -> Self {
        static CHOICE: OnceLock<Device> = OnceLock::new();
        let choose = || {
            let hardware =
                adapter::candidates().into_iter().filter(|found| !adapter::is_software(&found.get_info()));
            hardware
                .filter_map(|found| Self::open(&found).ok())
                .next()
                .unwrap_or_else(|| Self::cpu(Precision::F32))
        };
        CHOICE.get_or_init(choose).clone()
    }

    /// The best adapter that works, which is a software one only if there is no other.
    /// `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` narrow the choice.
    pub fn gpu() -> Result<Self> {
        let mut first_error = None;
        for found in adapter::candidates() {
            match Self::open(&found) {
                Ok(device) => return Ok(device),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(adapter::none_found))
    }

    /// Runs on an application's own wgpu device. It needs no optional feature.
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        Self::checked(Context::wrap(device, queue))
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
        Self { interrupt: self.interrupt.clone(), ..Self::cpu(Precision::F32) }
    }

    pub(super) fn of(engine: Engine) -> Self {
        Self { engine, interrupt: None }
    }

    /// A description of each adapter that [`Device::gpu`] would try, in its order.
    pub fn adapters() -> Vec<String> {
        adapter::candidates().iter().map(|found| adapter::describe(&found.get_info())).collect()
    }

    /// The kind of this device.
    pub fn backend(&self) -> Backend {
        match self.engine {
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
        Self::checked(Context::open(adapter)?)
    }

    /// Some drivers compile a shader without complaint and then compute something else.
    fn checked(context: Context) -> Result<Self> {
        let device = Self::of(Engine::Gpu(Arc::new(context)));
        let cloud = |len, phase: f64| Matrix::from_fn(len, 3, |i, k| ((3 * i + k) as f64 + phase).sin());
        let geometry = Geometry::Clouds { points: [cloud(21, 0.0), cloud(37, 0.5)], cost: Cost::SqEuclidean };
        let bias: Vec<f64> = (0..37).map(|j| f64::from(j).cos()).collect();
        let pass = Pass::exact(Side::A, 0.5, &bias);
        let found = device
            .upload(
                &geometry,
                [&[1.0; 21], &[1.0; 37]],
                Demands { epsilon: pass.epsilon, tolerance: 1e-4, shortcuts: false },
            )?
            .softmin(pass)?;
        if found
            .iter()
            .zip(Reference(geometry).softmin(pass)?)
            .all(|(found, known)| (found - known).abs() < 1e-4)
        {
            Ok(device)
        } else {
            Err(Error::Gpu(format!("{device} gave a wrong answer to a known problem")))
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.engine {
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

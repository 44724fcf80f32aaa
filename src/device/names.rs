//! Parses the backend and precision names that the command and the Python package accept, and opens the
//! device that they name.

use std::str::FromStr;

use super::engine::Precision;
use super::{Device, gpus};
use crate::backend::gpu::adapter;
use crate::error::{Error, Result, invalid};

/// A value of the command's `--backend` option, or of Python's `backend` argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendName {
    /// `auto`: the CPU or a hardware GPU, whichever is faster, as in [`Device::auto`].
    Auto,
    /// `gpu`: a GPU with no fallback, as in [`Device::gpu`].
    Gpu,
    /// `cpu`: the SIMD kernels, as in [`Device::cpu`].
    Cpu,
    /// `reference`: plain f64 loops, as in [`Device::reference`].
    Reference,
}

impl BackendName {
    /// The accepted backend names, in the order of the variants.
    pub const NAMES: [&str; 4] = ["auto", "gpu", "cpu", "reference"];

    /// Returns whether this process was forked from one that had loaded the GPU drivers. Such a process
    /// cannot use any GPU.
    pub fn is_cut_off_from_gpus() -> bool {
        adapter::has_inherited_drivers()
    }

    /// Returns an error if this backend cannot compute in `precision`: f64 on `gpu`, or f32 on `reference`.
    /// `None` means the backend's default, and is always accepted.
    pub fn check(self, precision: Option<Precision>) -> Result<()> {
        match (self, precision) {
            (Self::Gpu, Some(asked @ Precision::F64)) | (Self::Reference, Some(asked @ Precision::F32)) => {
                Err(invalid(
                    "precision",
                    format!(
                        "this backend cannot compute in {asked}; change the backend or the precision \
                         (auto and cpu accept any, gpu auto or f32, and reference auto or f64)"
                    ),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Opens the named device in `precision`, or in its default precision for `None`. In f64, `auto` opens
    /// the CPU. `index` selects among several GPUs as in [`Device::nth_gpu`], so that the processes on one
    /// machine can use one each.
    pub fn open(self, precision: Option<Precision>, index: usize) -> Result<Device> {
        self.open_with(precision, index, || Device::nth_gpu(index))
    }

    /// Opens the named device for a process that solves many problems. Unlike [`open`](Self::open), it reuses
    /// one GPU for the whole process until that fails, because opening a GPU takes longer than many solves.
    pub fn open_shared(self, precision: Option<Precision>) -> Result<Device> {
        self.open_with(precision, 0, || Device::open_metered(|meter| Ok(gpus::best(meter)?.context)))
    }

    fn open_with(
        self,
        precision: Option<Precision>,
        index: usize,
        open_gpu: impl FnOnce() -> Result<Device>,
    ) -> Result<Device> {
        self.check(precision)?;
        let device = match (self, precision) {
            (Self::Reference, _) => Device::reference(),
            (Self::Cpu, _) | (_, Some(Precision::F64)) => Device::cpu(precision.unwrap_or(Precision::Auto)),
            (Self::Auto, _) if index > 0 => {
                let open = |meter: &_| {
                    gpus::nth_hardware(index, meter).ok().flatten().map(|gpu| gpu.context).ok_or(())
                };
                // The error from opening the GPU is dropped here, because `Device::auto` will meet the same
                // failure and report it.
                Device::open_metered(open).map_or_else(|()| Device::auto(), Device::or_cpu)
            }
            (Self::Auto, _) => Device::auto(),
            (Self::Gpu, _) => open_gpu()?,
        };
        Ok(if precision == Some(Precision::F32) { device.f32_only() } else { device })
    }
}

impl FromStr for BackendName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let known = [Self::Auto, Self::Gpu, Self::Cpu, Self::Reference].into_iter().zip(Self::NAMES);
        parse_name("backend", text, known)
    }
}

impl Precision {
    /// The strings that parse as a `Precision`.
    #[doc(hidden)]
    pub const NAMES: [&str; 3] = ["auto", "f32", "f64"];
}

impl FromStr for Precision {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_name("precision", text, [Self::Auto, Self::F32, Self::F64].into_iter().zip(Self::NAMES))
    }
}

fn parse_name<T>(
    argument: &'static str,
    text: &str,
    known: impl Iterator<Item = (T, &'static str)> + Clone,
) -> Result<T> {
    known.clone().find(|(_, name)| *name == text).map(|(value, _)| value).ok_or_else(|| {
        let names: Vec<_> = known.map(|(_, name)| name).collect();
        invalid(argument, format!("{text:?} is none of {}", names.join(", ")))
    })
}

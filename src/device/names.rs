//! Devices by the names that the command and the Python package take.

use std::str::FromStr;

use super::engine::Precision;
use super::{Device, gpus};
use crate::backend::gpu::adapter;
use crate::error::{Error, Result, invalid};

/// What `--backend` and Python's `backend` can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendName {
    /// [`Device::auto`]
    Auto,
    /// [`Device::gpu`]
    Gpu,
    /// [`Device::cpu`]
    Cpu,
    /// [`Device::reference`]
    Reference,
}

impl BackendName {
    /// The texts that it parses from.
    pub const NAMES: [&str; 4] = ["auto", "gpu", "cpu", "reference"];

    /// Whether this process was forked from one that had looked for a GPU, and so can use none.
    pub fn is_cut_off_from_gpus() -> bool {
        adapter::has_inherited_drivers()
    }

    /// Refuses a precision that this backend does not compute in.
    pub fn check(self, precision: Option<Precision>) -> Result<()> {
        match (self, precision) {
            (Self::Gpu, Some(asked @ Precision::F64)) | (Self::Reference, Some(asked @ Precision::F32)) => {
                Err(invalid(
                    "precision",
                    format!(
                        "{asked} is not this backend's; auto and cpu take any, gpu auto or f32, and reference auto or f64"
                    ),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Opens the device. `index` spreads the processes of one machine over its GPUs.
    pub fn open(self, precision: Option<Precision>, index: usize) -> Result<Device> {
        self.open_with(precision, index, || Device::nth_gpu(index))
    }

    /// The same for a process that solves many problems. It keeps its GPU open until that fails, as opening one takes
    /// longer than many solves.
    pub fn open_shared(self, precision: Option<Precision>) -> Result<Device> {
        self.open_with(precision, 0, || Device::opening(|meter| Ok(gpus::best(meter)?.context)))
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
                // `auto` will meet the same failure, and report it.
                Device::opening(open).map_or_else(|()| Device::auto(), Device::or_cpu)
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
        named("backend", text, known)
    }
}

impl Precision {
    /// The texts that it parses from.
    #[doc(hidden)]
    pub const NAMES: [&str; 3] = ["auto", "f32", "f64"];
}

impl FromStr for Precision {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        named("precision", text, [Self::Auto, Self::F32, Self::F64].into_iter().zip(Self::NAMES))
    }
}

fn named<T>(
    argument: &'static str,
    text: &str,
    known: impl Iterator<Item = (T, &'static str)> + Clone,
) -> Result<T> {
    known.clone().find(|(_, name)| *name == text).map(|(value, _)| value).ok_or_else(|| {
        let names: Vec<_> = known.map(|(_, name)| name).collect();
        invalid(argument, format!("{text:?} is none of {}", names.join(", ")))
    })
}

//! The CPU and GPU operators against the reference's.

mod arrays;
mod operators;
mod shortcuts;

use std::sync::{Arc, OnceLock};

use fearless_simd::Level;

use super::device::Engine;
use super::gpu::{Context, Tuning, adapter};
use super::{Device, Precision};
use crate::support;

/// Every instruction set of this processor, in both precisions.
fn cpus() -> Vec<Device> {
    let level = Level::new();
    #[cfg(target_arch = "x86_64")]
    let levels =
        [level.as_avx512().map(Level::Avx512), level.as_avx2().map(Level::Avx2), Some(Level::baseline())];
    #[cfg(not(target_arch = "x86_64"))]
    let levels = [Some(level)];
    let both =
        |level| [Precision::F32, Precision::F64].map(|precision| Device::of(Engine::Cpu(level, precision)));
    levels.into_iter().flatten().flat_map(both).collect()
}

fn gpu() -> Vec<Device> {
    support::gpu().into_iter().collect()
}

/// The GPU with the tile of hardware adapters, and with limits so small that every kind of chunking runs.
fn cramped_gpu() -> Vec<Device> {
    static DEVICE: OnceLock<Device> = OnceLock::new();
    let open = || {
        let mut context = Context::open(&adapter::candidates()[0]).unwrap();
        let hardware = Tuning::new(false, &wgpu::Limits::default());
        context.tuning = Tuning { binding_bytes: 1 << 16, workgroups: 2, dispatch_work: 1 << 19, ..hardware };
        Device::of(Engine::Gpu(Arc::new(context)))
    };
    support::gpu().map(|_| DEVICE.get_or_init(open).clone()).into_iter().collect()
}

/// Turns each `fn name(devices: &[Device])` into a test per family of devices.
macro_rules! on_every_kernel {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::backend::tests;

            #[test]
            fn cpu() {
                super::$name(&tests::cpus());
            }

            #[test]
            fn gpu() {
                super::$name(&tests::gpu());
            }

            #[test]
            fn cramped_gpu() {
                super::$name(&tests::cramped_gpu());
            }
        }
    )+};
}
use on_every_kernel;

//! The CPU and GPU operators against the reference's.

mod arrays;
mod batches;
mod choice;
mod failures;
mod gauss;
mod iteration;
mod large;
mod matrix_units;
mod miscompiled;
mod operators;
mod precise;
mod reopening;
mod reuse;
mod screening;
mod truncation;

use std::sync::{Arc, OnceLock};

use fearless_simd::Level;
use wgpu::DeviceType::DiscreteGpu;

use super::Device;
use super::engine::{Engine, Precision};
use crate::backend::gpu::{Context, Tuning, adapter};
use crate::model::{Geometry, Side};
use crate::ops::{Accuracy, Prepared, Uploaded};
use crate::support;

/// A geometry with equal weights.
fn prepared(geometry: &Geometry) -> Prepared {
    let [a, b] = Side::BOTH.map(|side| vec![1.0; geometry.len(side)]);
    Prepared::new(geometry.clone(), [&a, &b])
}

fn upload(device: &Device, geometry: &Geometry, accuracy: Accuracy) -> Uploaded {
    device.upload(&prepared(geometry), accuracy).unwrap()
}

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

/// A GPU of its own, with its tuning changed.
pub(super) fn gpu_with(change: impl FnOnce(Tuning) -> Tuning) -> Option<(Device, Arc<Context>)> {
    support::gpu()?;
    let mut context = Context::open(&adapter::candidates()[0]).unwrap();
    context.tuning = change(context.tuning);
    let context = Arc::new(context);
    Some((Device::of(Engine::Gpu(context.clone())), context))
}

/// The GPU with each tile that an adapter may get.
fn gpu() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();
    let open =
        || gpu_with(|tuning| tuning).unwrap().0.with_each_tile().into_iter().map(|named| named.1).collect();
    support::gpu().map_or(Vec::new(), |_| DEVICES.get_or_init(open).clone())
}

/// The tuning of a discrete GPU that has this adapter's matrix units, if any.
fn as_hardware(own: Tuning) -> Tuning {
    Tuning {
        may_tune: false,
        has_f64: own.has_f64,
        ..Tuning::new(DiscreteGpu, &wgpu::Limits::default(), own.matrix_side)
    }
}

/// The GPU with the tuning of hardware adapters.
fn gpu_as_hardware() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();

    support::gpu().map_or(Vec::new(), |_| {
        DEVICES.get_or_init(|| gpu_with(as_hardware).into_iter().map(|opened| opened.0).collect()).clone()
    })
}

/// The GPU with the tuning of hardware adapters, and with limits so small that every kind of chunking runs.
fn cramped_gpu() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();
    let cramped = |own| Tuning {
        binding_bytes: 1 << 16,
        workgroups: 2,
        dispatch_work: 1 << 19,
        update_fan: 8,
        vec4s_per_workgroup: 16,
        max_carried_bytes: 0,
        ..as_hardware(own)
    };
    support::gpu().map_or(Vec::new(), |_| {
        DEVICES.get_or_init(|| gpu_with(cramped).into_iter().map(|opened| opened.0).collect()).clone()
    })
}

/// Turns each `fn name(devices: &[Device])` into a test per family of devices.
macro_rules! on_every_kernel {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::device::tests;

            #[test]
            fn cpu() {
                super::$name(&tests::cpus());
            }

            #[test]
            fn gpu() {
                super::$name(&[tests::gpu(), tests::gpu_as_hardware()].concat());
            }

            #[test]
            fn cramped_gpu() {
                super::$name(&tests::cramped_gpu());
            }
        }
    )+};
}
use on_every_kernel;

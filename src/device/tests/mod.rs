//! Tests of the CPU and GPU operators against the reference backend, and the devices that they run on.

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

/// Prepares `geometry` for upload, with a weight of 1 on every point.
fn prepared(geometry: &Geometry) -> Prepared {
    let [a, b] = Side::BOTH.map(|side| vec![1.0; geometry.len(side)]);
    Prepared::new(geometry.clone(), [&a, &b])
}

fn upload(device: &Device, geometry: &Geometry, accuracy: Accuracy) -> Uploaded {
    device.upload(&prepared(geometry), accuracy).unwrap()
}

/// Returns a CPU device for each instruction set that this processor supports, in f32 and in f64.
fn cpus() -> Vec<Device> {
    let level = Level::new();
    #[cfg(target_arch = "x86_64")]
    let levels =
        [level.as_avx512().map(Level::Avx512), level.as_avx2().map(Level::Avx2), Some(Level::baseline())];
    #[cfg(not(target_arch = "x86_64"))]
    let levels = [Some(level)];
    let both = |level| {
        [Precision::F32, Precision::F64].map(|precision| Device::from_engine(Engine::Cpu(level, precision)))
    };
    levels.into_iter().flatten().flat_map(both).collect()
}

/// Opens a GPU that no other test shares, and applies `change` to its tuning parameters (tilings, limits and
/// test hooks). Returns `None` if GPU tests are skipped.
pub(super) fn gpu_with(change: impl FnOnce(Tuning) -> Tuning) -> Option<(Device, Arc<Context>)> {
    support::gpu()?;
    let mut context = Context::open(&adapter::candidates()[0]).unwrap();
    context.tuning = change(context.tuning);
    let context = Arc::new(context);
    Some((Device::from_engine(Engine::Gpu(context.clone())), context))
}

/// Returns one GPU device for each tiling (division of work among threads) that autotuning could choose, or
/// none if GPU tests are skipped.
fn gpu() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();
    let open =
        || gpu_with(|tuning| tuning).unwrap().0.with_each_tiling().into_iter().map(|named| named.1).collect();
    support::gpu().map_or(Vec::new(), |_| DEVICES.get_or_init(open).clone())
}

/// Returns the default tuning of a discrete GPU, with this adapter's f64 support and matrix units, so that a
/// software adapter runs the code paths that hardware would.
fn as_hardware(own: Tuning) -> Tuning {
    Tuning {
        may_tune: false,
        has_f64: own.has_f64,
        ..Tuning::new(DiscreteGpu, &wgpu::Limits::default(), own.matrix_side)
    }
}

/// Returns the test GPU with a discrete GPU's tuning parameters, so that a software adapter runs the code
/// paths of hardware. The list is empty if GPU tests are skipped.
fn gpu_as_hardware() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();

    support::gpu().map_or(Vec::new(), |_| {
        DEVICES.get_or_init(|| gpu_with(as_hardware).into_iter().map(|opened| opened.0).collect()).clone()
    })
}

/// Returns the test GPU under a discrete GPU's tuning, but with limits so small that even small problems are
/// split over several bindings, dispatches and workgroups.
fn cramped_gpu() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();
    let cramped = |own| Tuning {
        binding_bytes: 1 << 16,
        workgroups: 2,
        dispatch_work: 1 << 19,
        update_fan: 8,
        vec4s_per_workgroup: 16,
        max_burst_readback_bytes: 0,
        ..as_hardware(own)
    };
    support::gpu().map_or(Vec::new(), |_| {
        DEVICES.get_or_init(|| gpu_with(cramped).into_iter().map(|opened| opened.0).collect()).clone()
    })
}

/// Turns each `fn name(devices: &[Device])` into three tests: on the CPUs, on the GPUs, and on the GPU with
/// tiny limits.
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

//! Lists the GPU adapters, opens one, and checks that a device's limits suffice for the kernels.

use std::sync::{Mutex, OnceLock};

use wgpu::{Adapter, AdapterInfo, DeviceType, Features};

use super::lock;
use crate::error::{Error, Result, invalid};

/// The process's wgpu instances, one for each value that `WGPU_BACKEND` has had. They are never dropped,
/// because NVIDIA's driver crashes if two threads create or destroy Vulkan instances at once.
static INSTANCES: Mutex<Vec<(wgpu::Backends, wgpu::Instance)>> = Mutex::new(Vec::new());

/// The ID of the process that first loaded the GPU drivers. A forked child inherits it, and so can detect the
/// fork.
static DRIVERS_PROCESS: OnceLock<u32> = OnceLock::new();

/// Returns whether this process was forked from one that had loaded the GPU drivers. The child has the
/// drivers' state but not their threads, so a call into them may hang.
pub(crate) fn has_inherited_drivers() -> bool {
    DRIVERS_PROCESS.get().is_some_and(|&process| process != std::process::id())
}

/// Records this process as the one that loads the GPU drivers, so that children forked later avoid them.
/// Returns false if an ancestor process had already loaded them, in which case this one must not use them.
pub(crate) fn claims_drivers() -> bool {
    *DRIVERS_PROCESS.get_or_init(std::process::id) == std::process::id()
}

/// Returns every adapter of the graphics APIs that `WGPU_BACKEND` allows, and the set of those APIs. Returns
/// `None` in a process forked from one that had loaded the drivers.
pub(super) fn enumerate() -> Option<(Vec<Adapter>, wgpu::Backends)> {
    if !claims_drivers() {
        return None;
    }
    // Set the flags explicitly: wgpu's defaults follow the build profile, and in a debug build they turn off
    // DX12's shader optimisation.
    let descriptor = wgpu::InstanceDescriptor {
        backends: wgpu::Backends::PRIMARY,
        flags: wgpu::InstanceFlags::empty(),
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    }
    .with_env();
    let (backends, mut instances) = (descriptor.backends, lock(&INSTANCES));
    if backends.contains(wgpu::Backends::GL) {
        // Use a fresh instance for OpenGL. An instance has a single OpenGL context, and listing its adapters
        // panics while another thread is using that context.
        return Some((
            pollster::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(backends)),
            backends,
        ));
    }
    let index = instances.iter().position(|(known, _)| *known == backends).unwrap_or_else(|| {
        instances.push((backends, wgpu::Instance::new(descriptor)));
        instances.len() - 1
    });
    Some((pollster::block_on(instances[index].1.enumerate_adapters(backends)), backends))
}

/// Returns the adapters that have compute shaders and match `WGPU_BACKEND` and `WGPU_ADAPTER_NAME`. Discrete
/// GPUs come first, then integrated ones, and software drivers last.
pub(crate) fn candidates() -> Vec<Adapter> {
    let Some((mut adapters, _)) = enumerate() else { return Vec::new() };
    let name = std::env::var("WGPU_ADAPTER_NAME").unwrap_or_default().to_lowercase();
    adapters.retain(|adapter| {
        adapter.get_downlevel_capabilities().flags.contains(wgpu::DownlevelFlags::COMPUTE_SHADERS)
            && adapter.get_info().name.to_lowercase().contains(&name)
    });
    adapters.sort_by_key(|adapter| match adapter.get_info().device_type {
        DeviceType::DiscreteGpu => 0,
        DeviceType::IntegratedGpu => 1,
        DeviceType::VirtualGpu | DeviceType::Other => 2,
        DeviceType::Cpu => 3,
    });
    adapters
}

/// Returns the error to report when no adapter is usable. `missing_driver`, if given, is advice specific to
/// this machine, which replaces the general advice on installing a driver.
pub(crate) fn none_found(missing_driver: Option<&str>) -> Error {
    if has_inherited_drivers() {
        return Error::NoAdapter(
            "this process was forked after its parent had looked for one, and GPU drivers do not survive a \
             fork. Use the CPU backend, or start workers as new processes (in Python, with the \"spawn\" \
             start method)"
                .into(),
        );
    }
    let set = |name: &str| std::env::var(name).ok().map(|value| format!("{name}={value}"));
    let filters: Vec<_> = ["WGPU_BACKEND", "WGPU_ADAPTER_NAME"].into_iter().filter_map(set).collect();
    let found = if filters.is_empty() {
        "none was found".into()
    } else {
        format!("none matches {}", filters.join(" and "))
    };
    let advice = missing_driver.unwrap_or(
        "Use the CPU backend, or install a Vulkan, Metal or DX12 driver \
         (on Debian, mesa-vulkan-drivers and libvulkan1 include the software driver lavapipe)",
    );
    Error::NoAdapter(format!("{found}. {advice}"))
}

pub(crate) fn is_software(info: &AdapterInfo) -> bool {
    info.device_type == DeviceType::Cpu
}

pub(crate) fn describe(info: &AdapterInfo) -> String {
    let kind = match info.device_type {
        DeviceType::DiscreteGpu => "discrete GPU",
        DeviceType::IntegratedGpu => "integrated GPU",
        DeviceType::VirtualGpu => "virtual GPU",
        DeviceType::Other => "unknown kind",
        DeviceType::Cpu => "software",
    };
    format!("{}, {}, {kind}", info.name, info.backend)
}

/// The wgpu features that the kernels on matrix units (tensor cores) need.
const MATRIX_UNITS: Features =
    Features::EXPERIMENTAL_COOPERATIVE_MATRIX.union(Features::SHADER_F16).union(Features::SUBGROUP);
/// The workgroup memory that the kernels on matrix units need, in bytes.
const MATRIX_WORKGROUP_BYTES: u32 = 24 << 10;

/// Returns the side, 16 or 8, of the largest square fragments that the adapter's matrix units multiply from
/// f16 into f32. `None` if it has no usable matrix units.
pub(super) fn matrix_side(adapter: &Adapter) -> Option<usize> {
    use wgpu::CooperativeScalarType::{F16, F32};
    let has_units = adapter.features().contains(MATRIX_UNITS)
        && adapter.limits().max_compute_workgroup_storage_size >= MATRIX_WORKGROUP_BYTES;
    let shapes = if has_units { adapter.cooperative_matrix_properties() } else { Vec::new() };
    let has_side = |&side: &usize| {
        shapes.iter().any(|shape| {
            [shape.m_size, shape.n_size, shape.k_size] == [side as u32; 3]
                && (shape.ab_type, shape.cr_type, shape.saturating_accumulation) == (F16, F32, false)
        })
    };
    [16, 8].into_iter().find(has_side)
}

/// Opens a device with the adapter's full limits and the required wgpu `features`. It also enables f64, the
/// pipeline cache and matrix units where the adapter offers them.
#[allow(unsafe_code, reason = "matrix units are an experimental feature of wgpu")]
pub(super) fn open(adapter: &Adapter, features: Features) -> Result<(wgpu::Device, wgpu::Queue)> {
    let mut descriptor = wgpu::DeviceDescriptor {
        label: Some("ferrot"),
        required_features: features | adapter.features() & (Features::PIPELINE_CACHE | Features::SHADER_F64),
        required_limits: adapter.limits(),
        ..Default::default()
    };
    if matrix_side(adapter).is_some() {
        descriptor.required_features |= MATRIX_UNITS;
        // SAFETY: enabling experimental features accepts that wgpu may have bugs in them. Only ferrot's own
        // shaders use matrix units, on whole fragments within their buffers, and they must pass a
        // known-answer check before a solve uses them.
        descriptor.experimental_features = unsafe { wgpu::ExperimentalFeatures::enabled() };
    }
    pollster::block_on(adapter.request_device(&descriptor))
        .map_err(|error| Error::Gpu(format!("cannot open {}: {error}", adapter.get_info().name)))
}

/// Returns limits to request for a device that are sufficient for the kernels. Larger bindings are optional:
/// they only reduce the number of chunks that a problem is cut into.
pub(crate) fn required_limits() -> wgpu::Limits {
    wgpu::Limits {
        max_storage_buffers_per_shader_stage: 7,
        max_buffers_and_acceleration_structures_per_shader_stage: 9,
        ..wgpu::Limits::downlevel_defaults()
    }
}

/// Returns an error that names the first of `limits` that is too low for the kernels. Limits that the kernels
/// do not depend on are not checked.
pub(crate) fn check_limits(limits: &wgpu::Limits) -> Result<()> {
    macro_rules! at_least {
        ($($name:ident: $least:expr),+ $(,)?) => { [$((stringify!($name), u64::from(limits.$name), $least)),+] };
    }
    let needs = at_least! {
        max_storage_buffers_per_shader_stage: 7,
        max_uniform_buffers_per_shader_stage: 2,
        max_dynamic_uniform_buffers_per_pipeline_layout: 1,
        max_bindings_per_bind_group: 9,
        max_uniform_buffer_binding_size: 256,
        max_storage_buffer_binding_size: 1 << 16,
        max_buffer_size: 1 << 18,
        max_compute_invocations_per_workgroup: 64,
        max_compute_workgroup_size_x: 64,
        max_compute_workgroup_storage_size: 8 << 10,
        max_compute_workgroups_per_dimension: 2,
    };
    match needs.into_iter().find(|(_, own, least)| own < least) {
        Some((name, own, least)) => Err(invalid(
            "device",
            format!(
                "its {name} is {own}, and the kernels need {least}; request it with `Device::required_limits()`"
            ),
        )),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_that_open_a_gpu_at_once_share_one_instance_unless_it_is_opengl() {
        let Some(_) = crate::support::gpu() else { return };
        let open_best = || drop(open(&candidates()[0], wgpu::Features::empty()).unwrap());
        std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(open_best))));
        let is_shared = candidates()[0].get_info().backend != wgpu::Backend::Gl;
        assert_eq!(lock(&INSTANCES).len(), usize::from(is_shared));
    }
}

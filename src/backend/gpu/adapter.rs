//! Finds and opens an adapter.

use wgpu::{Adapter, AdapterInfo, DeviceType};

use crate::error::{Error, Result};

/// The adapters that can run the kernels and match `WGPU_BACKEND` and `WGPU_ADAPTER_NAME`, best first.
pub(crate) fn candidates() -> Vec<Adapter> {
    let backends = wgpu::Backends::PRIMARY.with_env();
    let descriptor = wgpu::InstanceDescriptor {
        backends,
        ..wgpu::InstanceDescriptor::new_without_display_handle_from_env()
    };
    let name = std::env::var("WGPU_ADAPTER_NAME").unwrap_or_default().to_lowercase();
    let mut adapters = pollster::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(backends));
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

pub(crate) fn none_found() -> Error {
    let set = |name: &str| std::env::var(name).ok().map(|value| format!("{name}={value}"));
    let filters: Vec<_> = ["WGPU_BACKEND", "WGPU_ADAPTER_NAME"].into_iter().filter_map(set).collect();
    let found = if filters.is_empty() {
        "none was found".into()
    } else {
        format!("none matches {}", filters.join(" and "))
    };
    Error::NoAdapter(format!(
        "{found}. Use the CPU backend, or install a Vulkan, Metal or DX12 driver \
         (on Debian, mesa-vulkan-drivers and libvulkan1 include the software driver lavapipe)"
    ))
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

/// Opens a device with no optional feature and no limit above the defaults.
pub(super) fn open(adapter: &Adapter) -> Result<(wgpu::Device, wgpu::Queue)> {
    let descriptor = wgpu::DeviceDescriptor {
        label: Some("ferrot"),
        required_limits: wgpu::Limits::default().or_worse_values_from(&adapter.limits()),
        ..Default::default()
    };
    pollster::block_on(adapter.request_device(&descriptor))
        .map_err(|error| Error::Gpu(format!("cannot open {}: {error}", adapter.get_info().name)))
}

//! Detects an NVIDIA GPU that Vulkan cannot see, as in a container that was set up for CUDA alone.

use std::fs;
use std::path::Path;

use super::adapter;

const PCI_VENDOR_ID: u32 = 0x10de;

const ADVICE: &str = "This machine has an NVIDIA GPU that Vulkan does not list, so ferrot cannot use it. Install the \
    Vulkan loader (libvulkan1 and libegl1 on Debian or Ubuntu) and the graphics part of NVIDIA's driver. Start a \
    container with --gpus all and NVIDIA_DRIVER_CAPABILITIES=all. If the driver's nvidia_icd.json is outside \
    /usr/share/vulkan/icd.d and /etc/vulkan/icd.d, set VK_DRIVER_FILES to its path.";

/// Returns advice on installing NVIDIA's Vulkan driver, if Linux shows an NVIDIA GPU but Vulkan lists none.
/// It loads the graphics drivers only if the file system shows such a GPU.
pub(crate) fn missing_vulkan_driver() -> Option<&'static str> {
    let (adapters, backends) = has_nvidia_device(Path::new("/")).then(adapter::enumerate)??;
    let is_listed = adapters.iter().any(|adapter| adapter.get_info().vendor == PCI_VENDOR_ID);
    (backends.contains(wgpu::Backends::VULKAN) && !is_listed).then_some(ADVICE)
}

/// Returns whether the `dev` or `proc` folder under `root` shows a GPU of NVIDIA's kernel driver.
fn has_nvidia_device(root: &Path) -> bool {
    let entries = |folder: &str| fs::read_dir(root.join(folder)).into_iter().flatten().flatten();
    entries("dev").any(|entry| entry.file_name().to_string_lossy().starts_with("nvidia"))
        || entries("proc/driver/nvidia/gpus").next().is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_nvidia_device_is_found_by_its_node_or_by_its_drivers_list() {
        for (path, is_found) in [
            ("dev/null", false),
            ("dev/nvidia3", true),
            ("dev/nvidiactl", true),
            ("proc/driver/nvidia/gpus", false),
            ("proc/driver/nvidia/gpus/0", true),
        ] {
            let root = tempfile::tempdir().unwrap();
            fs::create_dir_all(root.path().join(path)).unwrap();
            assert_eq!(has_nvidia_device(root.path()), is_found, "{path}");
        }
    }
}

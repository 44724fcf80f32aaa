//! Helpers shared by the library's unit tests, its integration tests and the command's tests: the GPU device,
//! seeded random data, approximate comparisons and memory measurement.

use std::io::Write;
use std::sync::OnceLock;

use ferrot::{Device, Matrix};

/// Returns whether `FERROT_SKIP_GPU_TESTS=1` is set, and if so prints that the calling test is skipped.
pub fn skips_gpu() -> bool {
    let skips = std::env::var("FERROT_SKIP_GPU_TESTS").is_ok_and(|value| value == "1");
    if skips {
        // Write to standard error directly, because the test harness would capture `eprintln!` and hide the
        // notice.
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        std::io::stderr().write_all(format!("SKIPPED {test}: FERROT_SKIP_GPU_TESTS=1\n").as_bytes()).unwrap();
    }
    skips
}

/// Returns the GPU device that all tests share, or `None` if `FERROT_SKIP_GPU_TESTS=1` is set. Panics if no
/// adapter can be opened.
pub fn gpu() -> Option<Device> {
    static GPU: OnceLock<ferrot::Result<Device>> = OnceLock::new();
    if skips_gpu() {
        return None;
    }
    match GPU.get_or_init(Device::gpu) {
        Ok(device) => Some(device.clone()),
        Err(error) => panic!(
            "{error}\nRun scripts/test.sh, which installs a software driver, \
             or set FERROT_SKIP_GPU_TESTS=1 to leave out the GPU tests."
        ),
    }
}

/// The SplitMix64 pseudo-random generator. The field is its state, which starts as the seed.
pub struct Rng(pub u64);

impl Rng {
    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0 = self.0.wrapping_add(0x9e3779b97f4a7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58476d1ce4e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d049bb133111eb);
        low + (high - low) * ((z ^ (z >> 31)) >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn vector(&mut self, len: usize, low: f64, high: f64) -> Vec<f64> {
        (0..len).map(|_| self.between(low, high)).collect()
    }

    /// Returns `len` uniformly random points in a cube whose diagonal has length 1.
    pub fn cloud(&mut self, len: usize, dimension: usize) -> Matrix {
        let side = 1.0 / (dimension as f64).sqrt();
        Matrix::from_row_major(len, dimension, self.vector(len * dimension, 0.0, side)).unwrap()
    }

    /// Returns `len` random positive weights that sum to `mass`.
    pub fn weights(&mut self, len: usize, mass: f64) -> Vec<f64> {
        let weights = self.vector(len, 0.2, 1.0);
        let total: f64 = weights.iter().sum();
        weights.iter().map(|weight| weight * mass / total).collect()
    }
}

#[track_caller]
pub fn assert_close(found: f64, expected: f64, tolerance: f64, what: &str) {
    let close = found == expected || (found - expected).abs() <= tolerance;
    assert!(close, "{what}: found {found}, expected {expected} within {tolerance:e}");
}

#[track_caller]
pub fn assert_all_close(found: &[f64], expected: &[f64], tolerance: f64, what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}: lengths");
    if let Some(i) =
        (0..found.len()).find(|&i| !(found[i] == expected[i] || (found[i] - expected[i]).abs() <= tolerance))
    {
        assert_close(found[i], expected[i], tolerance, &format!("{what}, entry {i}"));
    }
}

/// Runs `work` in a process of its own, so that other tests do not affect its memory use. It starts the test
/// binary again on the calling test alone, and asserts that the test passes there.
#[cfg(target_os = "linux")]
pub fn alone(work: impl FnOnce()) {
    const ALONE: &str = "FERROT_TEST_ALONE";
    if std::env::var_os(ALONE).is_some() {
        return work();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    // Disable the Vulkan validation layers in the child process, because their allocations would count in its
    // memory.
    let output = command
        .env_remove("VK_INSTANCE_LAYERS")
        .args(["--exact", &test, "--include-ignored"])
        .env(ALONE, "1")
        .stderr(std::process::Stdio::inherit())
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
}

/// Returns the memory figure that `/proc/self/status` gives for `key`, such as `VmHWM` or `VmRSS`, in bytes.
#[cfg(target_os = "linux")]
pub fn memory(key: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(key)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
}

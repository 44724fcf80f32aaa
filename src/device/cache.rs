//! An on-disk cache of GPU measurements and compiled kernels, so that later processes need not repeat them.
//!
//! Each entry is one file: a header line with its key, then the value, then a checksum line. An entry that is
//! missing, damaged, or for another adapter, driver or version is a cache miss. Failures to write are
//! ignored.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcetera::BaseStrategy;

use crate::backend::gpu::{KernelFamily, KernelTiming};

/// The version in the header of every file in the on-disk cache of GPU measurements. Increase it to
/// invalidate old files when their format changes, or when a kernel whose speed they record changes.
const FORMAT_VERSION: u32 = 2;
/// The most bytes read from one file of the on-disk GPU cache. A driver's compiled kernels are discarded once
/// they reach half of this, and then accumulate again from nothing.
const MAX_BYTES: usize = 32 << 20;
/// The cap on the cached time to open a GPU, so that one slow start cannot keep `Device::auto` off the GPU
/// for ever.
const MAX_OPENING_TIME: Duration = Duration::from_secs(1);

/// The folder that caches each GPU's best tilings, measured rates and compiled kernels between processes.
pub(super) struct TuningCache {
    /// The folder that holds the cached GPU measurements and compiled kernels. `None` disables the cache.
    pub folder: Option<PathBuf>,
}

impl TuningCache {
    /// Returns the on-disk cache of GPU measurements and kernels: in `$FERROT_CACHE_DIR`, or if that is
    /// unset, in `ferrot` under the user's cache folder. An empty `FERROT_CACHE_DIR` disables the cache.
    pub fn of_machine() -> Self {
        let folder = match std::env::var_os("FERROT_CACHE_DIR") {
            Some(folder) => (!folder.is_empty()).then(|| folder.into()),
            None => etcetera::choose_base_strategy().ok().map(|folders| folders.cache_dir().join("ferrot")),
        };
        Self { folder }
    }

    /// Returns the tiling (division of work among threads) and the speed that were cached on disk for a
    /// family of GPU kernels on this adapter, or `None` on a cache miss.
    pub fn load(&self, adapter: &wgpu::AdapterInfo, family: KernelFamily) -> Option<KernelTiming> {
        let text = self.read_text(&key(adapter, family))?;
        let [tile, rate, is_best] = text.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some(KernelTiming {
            tile: *family.tiles().iter().find(|known| format!("{known:?}") == tile)?,
            rate: rate.parse().ok().filter(|rate: &f64| rate.is_normal() && *rate > 0.0)?,
            is_best: is_best.parse().ok()?,
        })
    }

    pub fn store(
        &self,
        adapter: &wgpu::AdapterInfo,
        family: KernelFamily,
        KernelTiming { tile, rate, is_best }: KernelTiming,
    ) {
        self.write(&key(adapter, family), format!("{tile:?} {rate:e} {is_best}").as_bytes());
    }

    /// Returns how long it last took to find, open and check the best hardware GPU, capped at
    /// [`MAX_OPENING_TIME`], or `None` on a cache miss.
    pub fn opening_time(&self) -> Option<Duration> {
        Some(
            Duration::try_from_secs_f64(self.read_text("opening time")?.parse().ok()?)
                .ok()?
                .min(MAX_OPENING_TIME),
        )
    }

    pub fn store_opening_time(&self, time: Duration) {
        self.write("opening time", time.as_secs_f64().to_string().as_bytes());
    }

    /// Returns the kernels that this adapter's driver compiled in earlier processes, as wgpu pipeline cache
    /// data, or `None` on a cache miss.
    pub fn machine_code(&self, adapter: &wgpu::AdapterInfo) -> Option<Vec<u8>> {
        self.read(&key(adapter, "kernels")).filter(|code| !code.is_empty())
    }

    pub fn store_machine_code(&self, adapter: &wgpu::AdapterInfo, code: &[u8]) {
        self.write(&key(adapter, "kernels"), if code.len() < MAX_BYTES / 2 { code } else { &[] });
    }

    /// Returns the path and the header line of the cache file for `key`, or `None` if the cache is disabled.
    fn file(&self, key: &str) -> Option<(PathBuf, String)> {
        let heading = format!("ferrot {} tuning {FORMAT_VERSION}: {key}\n", env!("CARGO_PKG_VERSION"));
        Some((self.folder.as_ref()?.join(format!("{}.txt", digest(heading.as_bytes()))), heading))
    }

    /// Returns the value cached under `key`, or `None` if its file is missing or damaged. The file's last
    /// line is a checksum of the value, so that corrupt bytes are not mistaken for a measurement.
    fn read(&self, key: &str) -> Option<Vec<u8>> {
        let ((path, heading), mut bytes) = (self.file(key)?, Vec::new());
        fs::File::open(path.is_file().then_some(path)?)
            .ok()?
            .take(MAX_BYTES as u64)
            .read_to_end(&mut bytes)
            .ok()?;
        let rest = bytes.strip_prefix(heading.as_bytes())?.trim_ascii_end();
        let (value, check) = rest.split_at(rest.iter().rposition(|&byte| byte == b'\n')?);
        (check[1..] == *digest(value).as_bytes()).then(|| value.into())
    }

    fn read_text(&self, key: &str) -> Option<String> {
        String::from_utf8(self.read(key)?).ok()
    }

    /// Caches `value` under `key`, ignoring any failure. It writes a temporary file and renames it, so that
    /// other processes never read a partial one.
    fn write(&self, key: &str, value: &[u8]) {
        static WRITES: AtomicUsize = AtomicUsize::new(0);
        let Some(((path, heading), folder)) = self.file(key).zip(self.folder.as_ref()) else { return };
        let partial =
            path.with_extension(format!("{}-{}", std::process::id(), WRITES.fetch_add(1, Ordering::Relaxed)));
        let written = fs::create_dir_all(folder)
            .and_then(|()| {
                fs::write(
                    &partial,
                    [heading.as_bytes(), value, b"\n", digest(value).as_bytes(), b"\n"].concat(),
                )
            })
            .and_then(|()| fs::rename(&partial, path));
        if written.is_err() {
            drop(fs::remove_file(partial));
        }
    }
}

fn key(adapter: &wgpu::AdapterInfo, subject: impl std::fmt::Debug) -> String {
    let wgpu::AdapterInfo { name, vendor, device, backend, driver, driver_info, .. } = adapter;
    format!("{subject:?} on {name:?} ({vendor:x}:{device:x}), {backend}, {driver:?} {driver_info:?}")
}

fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

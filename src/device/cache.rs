//! What has been measured of this machine's GPUs, kept on disk from one process to the next.
//!
//! Each measurement, and each driver's compiled kernels, is a file whose first line says what it is of. One that is
//! missing, damaged or of another adapter, driver or version is made again, and one that cannot be written is not kept.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcetera::BaseStrategy;

use crate::backend::gpu::{KernelFamily, Measured};

/// It changes with the files' format, and with any kernel whose speed they hold.
const FORMAT_VERSION: u32 = 2;
/// No file of ours is longer. A driver's kernels that outgrow it start afresh.
const MAX_BYTES: usize = 32 << 20;
/// A stored opening time is believed up to this, so that one slow start does not keep `auto` off the GPU for good.
const MAX_OPENING_TIME: Duration = Duration::from_secs(1);

pub(super) struct TuningCache {
    /// `None` keeps nothing.
    pub folder: Option<PathBuf>,
}

impl TuningCache {
    /// In `FERROT_CACHE_DIR`, which keeps nothing if it is empty, or else in the user's cache folder.
    pub fn of_machine() -> Self {
        let folder = match std::env::var_os("FERROT_CACHE_DIR") {
            Some(folder) => (!folder.is_empty()).then(|| folder.into()),
            None => etcetera::choose_base_strategy().ok().map(|folders| folders.cache_dir().join("ferrot")),
        };
        Self { folder }
    }

    pub fn load(&self, adapter: &wgpu::AdapterInfo, family: KernelFamily) -> Option<Measured> {
        let text = self.read_text(&key(adapter, family))?;
        let [tile, rate, is_best] = text.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some(Measured {
            tile: *family.tiles().iter().find(|known| format!("{known:?}") == tile)?,
            rate: rate.parse().ok().filter(|rate: &f64| rate.is_normal() && *rate > 0.0)?,
            is_best: is_best.parse().ok()?,
        })
    }

    pub fn store(
        &self,
        adapter: &wgpu::AdapterInfo,
        family: KernelFamily,
        Measured { tile, rate, is_best }: Measured,
    ) {
        self.write(&key(adapter, family), format!("{tile:?} {rate:e} {is_best}").as_bytes());
    }

    /// How long it last took to find, open and check the best hardware GPU.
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

    /// The machine code that this adapter's driver has compiled.
    pub fn machine_code(&self, adapter: &wgpu::AdapterInfo) -> Option<Vec<u8>> {
        self.read(&key(adapter, "kernels")).filter(|code| !code.is_empty())
    }

    pub fn store_machine_code(&self, adapter: &wgpu::AdapterInfo, code: &[u8]) {
        self.write(&key(adapter, "kernels"), if code.len() < MAX_BYTES / 2 { code } else { &[] });
    }

    /// The file of a key, and its first line.
    fn file(&self, key: &str) -> Option<(PathBuf, String)> {
        let heading = format!("ferrot {} tuning {FORMAT_VERSION}: {key}\n", env!("CARGO_PKG_VERSION"));
        Some((self.folder.as_ref()?.join(format!("{}.txt", digest(heading.as_bytes()))), heading))
    }

    /// The last line of a file is the digest of its value, so damage does not pass for a number.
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

    /// Whole or not at all, as other processes may be reading.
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

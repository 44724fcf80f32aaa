//! What has been measured of this machine's GPUs, kept on disk from one process to the next.
//!
//! Each measurement is a small text file, whose first line says what it is of. One that is missing, damaged or of
//! another adapter, driver or version is measured again, and one that cannot be written is not kept.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcetera::BaseStrategy;

use crate::backend::gpu::{Family, Measured};

/// It changes with the files' format, and with any kernel whose speed they hold.
const FORMAT_VERSION: u32 = 1;
/// No file of ours is longer.
const MAX_BYTES: u64 = 4_096;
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

    pub fn load(&self, adapter: &wgpu::AdapterInfo, family: Family) -> Option<Measured> {
        let text = self.read(&key(adapter, family))?;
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
        family: Family,
        Measured { tile, rate, is_best }: Measured,
    ) {
        self.write(&key(adapter, family), &format!("{tile:?} {rate:e} {is_best}"));
    }

    /// How long it last took to find, open and check the best hardware GPU.
    pub fn opening_time(&self) -> Option<Duration> {
        Some(
            Duration::try_from_secs_f64(self.read("opening time")?.parse().ok()?).ok()?.min(MAX_OPENING_TIME),
        )
    }

    pub fn store_opening_time(&self, time: Duration) {
        self.write("opening time", &time.as_secs_f64().to_string());
    }

    /// The file of a key, and its first line.
    fn file(&self, key: &str) -> Option<(PathBuf, String)> {
        let heading = format!("ferrot {} tuning {FORMAT_VERSION}: {key}\n", env!("CARGO_PKG_VERSION"));
        Some((self.folder.as_ref()?.join(format!("{}.txt", digest(&heading))), heading))
    }

    /// The last line of a file is the digest of its value, so damage does not pass for a number.
    fn read(&self, key: &str) -> Option<String> {
        let ((path, heading), mut text) = (self.file(key)?, String::new());
        fs::File::open(path.is_file().then_some(path)?)
            .ok()?
            .take(MAX_BYTES)
            .read_to_string(&mut text)
            .ok()?;
        let (value, check) = text.strip_prefix(&heading)?.trim_end().split_once('\n')?;
        (check == digest(value)).then(|| value.into())
    }

    /// Whole or not at all, as other processes may be reading.
    fn write(&self, key: &str, value: &str) {
        static WRITES: AtomicUsize = AtomicUsize::new(0);
        let Some(((path, heading), folder)) = self.file(key).zip(self.folder.as_ref()) else { return };
        let partial =
            path.with_extension(format!("{}-{}", std::process::id(), WRITES.fetch_add(1, Ordering::Relaxed)));
        let written = fs::create_dir_all(folder)
            .and_then(|()| fs::write(&partial, format!("{heading}{value}\n{}\n", digest(value))))
            .and_then(|()| fs::rename(&partial, path));
        if written.is_err() {
            drop(fs::remove_file(partial));
        }
    }
}

fn key(adapter: &wgpu::AdapterInfo, family: Family) -> String {
    let wgpu::AdapterInfo { name, vendor, device, backend, driver, driver_info, .. } = adapter;
    format!("{family:?} on {name:?} ({vendor:x}:{device:x}), {backend}, {driver:?} {driver_info:?}")
}

fn digest(text: &str) -> String {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

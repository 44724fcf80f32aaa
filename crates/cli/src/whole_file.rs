//! Writes a file whole or not at all, and keeps what it wrote when the old file cannot be replaced.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::inputs::{Purpose, protect};
use crate::warn;

/// On Windows a virus scanner or an indexer holds a new file for a moment, so replacing it is tried again after these pauses.
const RETRY_PAUSES_MS: &[u64] = if cfg!(windows) { &[10, 40, 150, 500] } else { &[] };

static IS_ANY_DIVERTED: AtomicBool = AtomicBool::new(false);

/// Whether a result went under another name than the one that was asked for.
pub fn is_any_diverted() -> bool {
    IS_ANY_DIVERTED.load(Ordering::Relaxed)
}

/// The hidden file beside `path` that it is first written to.
fn partial(path: &Path) -> PathBuf {
    path.with_file_name(format!(
        ".{}.{}.partial",
        path.file_name().unwrap_or_default().display(),
        std::process::id()
    ))
}

/// Checks that a file could be written there, and is no input.
pub fn probe(path: &Path) -> Result<()> {
    protect(path, None)?;
    check_replaceable(path)?;
    let probe = partial(path);
    fs::write(&probe, [])
        .and_then(|()| fs::remove_file(&probe))
        .with_context(|| format!("cannot write into {}", probe.with_file_name(".").display()))
}

/// Windows does not replace a file that a program such as a spreadsheet has open.
#[cfg(windows)]
pub fn check_replaceable(path: &Path) -> Result<()> {
    use std::os::windows::fs::OpenOptionsExt;
    /// The right that replacing a file needs, and the error when another handle does not share it.
    const DELETE: u32 = 0x1_0000;
    const SHARING_VIOLATION: i32 = 32;
    let opened = with_retries(|| match fs::OpenOptions::new().access_mode(DELETE).open(path) {
        Err(error) if error.raw_os_error() == Some(SHARING_VIOLATION) => Err(error),
        _ => Ok(()),
    });
    opened.with_context(|| format!("cannot replace {}; close the program that has it open", path.display()))
}

#[cfg(not(windows))]
pub fn check_replaceable(_: &Path) -> Result<()> {
    Ok(())
}

pub fn with_retries(attempt: impl Fn() -> io::Result<()>) -> io::Result<()> {
    RETRY_PAUSES_MS.iter().fold(attempt(), |result, &pause| {
        result.or_else(|_| {
            std::thread::sleep(Duration::from_millis(pause));
            attempt()
        })
    })
}

pub fn write_whole(path: &Path, fill: impl FnOnce(&mut BufWriter<fs::File>) -> Result<()>) -> Result<()> {
    protect(path, Some(Purpose::Checkpoint))?;
    let partial = partial(path);
    let write = || -> Result<()> {
        let mut file = BufWriter::new(fs::File::create(&partial)?);
        fill(&mut file)?;
        file.flush()?;
        drop(file);
        with_retries(|| fs::rename(&partial, path)).or_else(|error| divert(&partial, path, error))
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Keeps a result that cannot take the place of `path` beside it, under the first free name such as `name.new-1.npy`.
fn divert(partial: &Path, path: &Path, error: io::Error) -> Result<()> {
    let beside = |number: usize| {
        let extension = path.extension().map(|extension| format!(".{}", extension.display()));
        path.with_extension(format!("new-{number}{}", extension.unwrap_or_default()))
    };
    let free = (1..1_000).map(beside).find(|beside| beside.symlink_metadata().is_err());
    let Some(beside) = free.filter(|beside| fs::rename(partial, beside).is_ok()) else {
        return Err(error.into());
    };
    warn(&format!(
        "error: cannot replace {}: {error}; the result is in {}",
        path.display(),
        beside.display()
    ));
    IS_ANY_DIVERTED.store(true, Ordering::Relaxed);
    Ok(())
}

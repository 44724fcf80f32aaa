//! Atomic file writes: the contents go to a temporary file, which is then renamed over the destination. If
//! the rename fails, the result is kept under another name.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::inputs::{Purpose, check_not_input};
use crate::warn;

/// The pauses, in milliseconds, before each retry of a failed file replacement. Only Windows retries, because
/// a virus scanner or an indexer may hold a new file open there for a moment.
const RETRY_PAUSES_MS: &[u64] = if cfg!(windows) { &[10, 40, 150, 500] } else { &[] };

static IS_ANY_DIVERTED: AtomicBool = AtomicBool::new(false);

/// Returns whether any output was saved under a fallback name because its destination could not be replaced.
/// The command then exits with status 1.
pub fn is_any_diverted() -> bool {
    IS_ANY_DIVERTED.load(Ordering::Relaxed)
}

/// Returns the path of the hidden temporary file, beside `path`, that is written and then renamed to `path`.
fn partial_path(path: &Path) -> PathBuf {
    path.with_file_name(format!(
        ".{}.{}.partial",
        path.file_name().unwrap_or_default().display(),
        std::process::id()
    ))
}

/// Checks that `path` is not an input and can be written, by creating and deleting a temporary file beside
/// it.
pub fn check_writable(path: &Path) -> Result<()> {
    check_not_input(path, None)?;
    check_replaceable(path)?;
    let probe = partial_path(path);
    fs::write(&probe, [])
        .and_then(|()| fs::remove_file(&probe))
        .with_context(|| format!("cannot write into {}", probe.with_file_name(".").display()))
}

/// Returns an error if another program, such as a spreadsheet, has `path` open, because Windows cannot
/// replace the file then.
#[cfg(windows)]
pub fn check_replaceable(path: &Path) -> Result<()> {
    use std::os::windows::fs::OpenOptionsExt;
    /// The Win32 access right that is needed to replace a file.
    const DELETE: u32 = 0x1_0000;
    /// The Win32 error for a file that another handle has open without sharing the requested access.
    const SHARING_VIOLATION: i32 = 32;
    let opened = with_retries(|| match fs::OpenOptions::new().access_mode(DELETE).open(path) {
        Err(error) if error.raw_os_error() == Some(SHARING_VIOLATION) => Err(error),
        _ => Ok(()),
    });
    opened.with_context(|| format!("cannot replace {}; close the program that has it open", path.display()))
}

/// Always succeeds, because systems other than Windows can replace a file that is open.
#[cfg(not(windows))]
pub fn check_replaceable(_: &Path) -> Result<()> {
    Ok(())
}

/// Calls the file operation `attempt`. On Windows, where another program may hold a file open for a moment, a
/// failure is retried after each of [`RETRY_PAUSES_MS`].
pub fn with_retries(attempt: impl Fn() -> io::Result<()>) -> io::Result<()> {
    RETRY_PAUSES_MS.iter().fold(attempt(), |result, &pause| {
        result.or_else(|_| {
            std::thread::sleep(Duration::from_millis(pause));
            attempt()
        })
    })
}

/// Writes the file `path` atomically, with the contents that `fill` writes. Refuses to overwrite input data.
/// If the existing file cannot be replaced, saves the result beside it, sets [`is_any_diverted`] and still
/// returns `Ok`.
pub fn write_whole(path: &Path, fill: impl FnOnce(&mut BufWriter<fs::File>) -> Result<()>) -> Result<()> {
    check_not_input(path, Some(Purpose::Checkpoint))?;
    let partial = partial_path(path);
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

/// Renames the temporary file `partial`, which could not replace `path`, to the first free name such as
/// `name.new-1.npy`, and tells the user. Returns the original `error` if that fails too.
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

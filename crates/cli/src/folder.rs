//! The `--out` folder, which holds the files of exactly one complete run and that run's report.
//!
//! A run first writes its files into a hidden staging folder inside `--out`. Only when all are complete do
//! they replace the files that the earlier run's report lists. Other files are left alone: before solving,
//! [`Folder::create`] refuses a run whose expected files would overwrite an input or a file that no earlier
//! run wrote. Where that cannot be known in advance, the file is kept under another name.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, json};

use crate::inputs::{Purpose, check_not_input};
use crate::whole_file::{check_replaceable, check_writable, with_retries};
use crate::{BadInput, interrupt, warn};

/// The name of the file that holds a run's JSON report, including the list of the run's other files.
const REPORT: &str = "ferrot-report.json";
/// The version of the results folder's layout, recorded in the report. Versions 1 and 2 have the same arrays
/// but no report.
const FORMAT_VERSION: u32 = 3;

/// The hidden folder in which this run's `--out` files are staged, once it exists, for [`exit`] to delete.
/// The lock is held while files are moved into place, so that a second Ctrl-C cannot end the process halfway
/// through.
static STAGING: Mutex<Option<PathBuf>> = Mutex::new(None);

fn staging() -> MutexGuard<'static, Option<PathBuf>> {
    STAGING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// On a second Ctrl-C, deletes the run's staged output files and ends the process with `status`. Waits if
/// they are being moved into place, so that the `--out` folder holds either the earlier run or the new one,
/// never a mixture.
pub fn exit(status: i32) -> ! {
    let staging = staging();
    staging.iter().for_each(|path| drop(fs::remove_dir_all(path)));
    std::process::exit(status)
}

/// The folder for a run's results, which exists and is known to be writable.
pub struct Folder(PathBuf);

/// A run's output files, written to a hidden staging folder until [`StagedRun::commit`] moves them into the
/// results folder. Dropping it without committing deletes them.
pub struct StagedRun {
    folder: PathBuf,
    hidden: PathBuf,
}

impl Folder {
    /// Creates the results folder at `path`, and checks that `files` can be written there without overwriting
    /// an input or a file that no earlier run wrote. A folder that has all of `files` but no report counts as
    /// an earlier run. Call it before solving, so that no work is wasted.
    pub fn create(path: &Path, files: &[impl AsRef<Path>]) -> Result<Self> {
        for file in files.iter().map(|name| path.join(name)).chain([path.join(REPORT)]) {
            check_not_input(&file, Some(Purpose::Checkpoint))?;
            check_replaceable(&file)?;
        }
        // Skip the check for unrelated files if the folder has no report but already has every one of
        // `files`: it then holds an earlier run of this subcommand in format version 1 or 2.
        let is_there = |name: &Path| path.join(name).is_file();
        if is_there(Path::new(REPORT)) || !files.iter().all(|name| is_there(name.as_ref())) {
            let earlier = earlier_files(path).unwrap_or_default();
            let is_foreign =
                |name: &&Path| is_there(name) && !earlier.iter().any(|own| Path::new(own) == *name);
            if let Some(name) = files.iter().map(AsRef::as_ref).find(is_foreign) {
                bail!(BadInput(format!(
                    "{} would be overwritten, and it is not of an earlier run of ferrot; \
                     move it, or give --out another folder",
                    path.join(name).display()
                )));
            }
        }
        fs::create_dir_all(path).with_context(|| format!("cannot write into {}", path.display()))?;
        check_writable(&path.join(".probe"))?;
        Ok(Self(path.into()))
    }

    /// Returns the `--out` folder, `given`, if there is one. Otherwise, if the run was interrupted, creates a
    /// temporary folder and prints its path, so that the partial results are not lost. `None` means write
    /// nothing.
    pub fn or_temporary(given: Option<Self>) -> Result<Option<Self>> {
        if given.is_some() || !interrupt::was_requested() {
            return Ok(given);
        }
        let path = tempfile::Builder::new().prefix("ferrot-").tempdir()?.keep();
        warn(&format!("the results so far are in {}", path.display()));
        Ok(Some(Self(path)))
    }

    /// Creates a hidden subfolder of the results folder, to hold this run's files until all are complete.
    pub fn stage(self) -> Result<StagedRun> {
        let hidden = self.0.join(format!(".ferrot-{}.partial", std::process::id()));
        let mut staging = staging();
        fs::create_dir(&hidden).with_context(|| format!("cannot write into {}", self.0.display()))?;
        *staging = Some(hidden.clone());
        Ok(StagedRun { folder: self.0, hidden })
    }

    /// Calls `write` to write this run's files to a staging folder, then moves them into the results folder
    /// in place of any earlier run's. `report` holds the keys to save in `ferrot-report.json`.
    pub fn replace_run(
        self,
        report: &Map<String, Value>,
        write: impl FnOnce(&StagedRun) -> Result<()>,
    ) -> Result<()> {
        let run = self.stage()?;
        write(&run)?;
        run.commit(report)
    }
}

impl StagedRun {
    /// Creates the output file `name` in the staging folder, and calls `fill` to write its contents. Fails if
    /// the file would later replace input data.
    pub fn write(&self, name: &str, fill: impl FnOnce(&mut BufWriter<fs::File>) -> Result<()>) -> Result<()> {
        let path = self.folder.join(name);
        check_not_input(&path, Some(Purpose::Checkpoint))?;
        let write = || -> Result<()> {
            let mut file = BufWriter::new(fs::File::create(self.hidden.join(name))?);
            fill(&mut file)?;
            Ok(file.flush()?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Writes `report`, and moves the staged files into the results folder in place of the earlier run's.
    ///
    /// If a move fails, the earlier run is restored if possible, the new files are kept in a subfolder
    /// `new-N`, and the error names that subfolder.
    pub fn commit(self, report: &Map<String, Value>) -> Result<()> {
        let mut names = file_names(&self.hidden)?;
        let mut report = report.clone();
        report.extend([("format_version".into(), FORMAT_VERSION.into()), ("files".into(), json!(names))]);
        self.write(REPORT, |file| Ok(writeln!(file, "{:#}", Value::Object(report))?))?;
        // The old report is removed first and the new one is added last, so a folder that has a report always
        // holds a complete run.
        let is_not_input =
            |name: &String| check_not_input(&self.folder.join(name), Some(Purpose::Checkpoint)).is_ok();
        let mut leaving = vec![REPORT.to_owned()];
        leaving.extend(earlier_files(&self.folder)?.into_iter().filter(is_not_input));
        names.push(REPORT.into());

        let _signals_wait = staging();
        let mut moves = Vec::new();
        let Err(error) = self.exchange(&leaving, &names, &mut moves) else { return Ok(()) };
        let is_restored = moves.iter().rev().all(|(from, to)| fs::rename(to, from).is_ok());
        if is_restored {
            drop(fs::remove_dir(self.hidden.join("earlier")));
        }
        let kept = self.first_free_path("new");
        fs::rename(&self.hidden, &kept)?;
        Err(error.context(format!("the results are in {}", kept.display())))
    }

    /// Moves the earlier run's files, named in `leaving`, from the results folder to a backup folder, then the
    /// staged files named in `coming` into the results folder. Any other file in their way may be the user's, so
    /// it is renamed to `NAME.old-N`. Appends each (from, to) to `moves`, for rolling back.
    fn exchange(
        &self,
        leaving: &[String],
        coming: &[String],
        moves: &mut Vec<(PathBuf, PathBuf)>,
    ) -> Result<()> {
        let earlier = self.hidden.join("earlier");
        fs::create_dir(&earlier)?;
        let mut rename = |from: &Path, to: PathBuf, name: &str| -> Result<()> {
            let from = from.join(name);
            with_retries(|| fs::rename(&from, &to))
                .with_context(|| format!("cannot replace {}", self.folder.join(name).display()))?;
            moves.push((from, to));
            Ok(())
        };
        let is_file =
            |name: &&String| self.folder.join(name).symlink_metadata().is_ok_and(|found| !found.is_dir());
        for name in leaving.iter().filter(is_file) {
            rename(&self.folder, earlier.join(name), name)?;
        }
        for name in coming.iter().filter(is_file) {
            let kept = self.first_free_path(&format!("{name}.old"));
            rename(&self.folder, kept.clone(), name)?;
            warn(&format!(
                "note: {name} is not known to be of an earlier run, so it is kept as {}",
                kept.display()
            ));
        }
        coming.iter().try_for_each(|name| rename(&self.hidden, self.folder.join(name), name))
    }

    /// Returns the first of `prefix-1`, `prefix-2`, … that does not exist in the results folder.
    fn first_free_path(&self, prefix: &str) -> PathBuf {
        let mut paths = (1..).map(|number| self.folder.join(format!("{prefix}-{number}")));
        paths.find(|path| path.symlink_metadata().is_err()).unwrap_or_default()
    }
}

impl Drop for StagedRun {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.hidden));
    }
}

fn file_names(folder: &Path) -> io::Result<Vec<String>> {
    let entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    let mut names: Vec<String> =
        entries.into_iter().filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    Ok(names)
}

/// Returns the names of the files in `folder` that belong to an earlier run, as listed in its report. Format
/// versions 1 and 2 have no report, so a solve's files are recognised by name if both potentials and both
/// marginals are there.
fn earlier_files(folder: &Path) -> io::Result<Vec<String>> {
    const VECTORS: [&str; 4] = ["potential_a.npy", "potential_b.npy", "marginal_a.npy", "marginal_b.npy"];
    let mut names = file_names(folder)?;
    let report =
        fs::read(folder.join(REPORT)).ok().and_then(|text| serde_json::from_slice::<Value>(&text).ok());
    let is_solve = VECTORS.iter().all(|vector| names.iter().any(|name| name == vector));
    let is_of_solve = |name: &str| {
        let gradient = name.strip_prefix("gradient_").and_then(|rest| rest.rsplit_once('_'));
        VECTORS.contains(&name)
            || matches!(name, "plan.npy" | "pairs.npy")
            || matches!(gradient, Some(("points" | "weights" | "distances", "a.npy" | "b.npy")))
    };
    names.retain(|name| match report.as_ref().and_then(|report| report["files"].as_array()) {
        Some(listed) => listed.iter().any(|own| own == name),
        None => is_solve && is_of_solve(name),
    });
    Ok(names)
}

//! The folder of `--out`, which holds one run, whole, with its report.
//!
//! A run's files are written into a hidden folder inside it. Only when all are complete do they take the place of the
//! files that the earlier run's report lists. No other file is touched, unless the run writes one of its name.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, json};

use crate::inputs::{Purpose, protect};
use crate::whole_file::{check_replaceable, probe, with_retries};
use crate::{BadInput, interrupt, warn};

/// The run's JSON, with the names of its files.
const REPORT: &str = "ferrot-report.json";
/// Formats 1 and 2 have the same arrays, and no report.
const FORMAT_VERSION: u32 = 3;

/// The hidden folder that is being filled. It is locked while its files move, so that no signal ends the process then.
static STAGING: Mutex<Option<PathBuf>> = Mutex::new(None);

fn staging() -> MutexGuard<'static, Option<PathBuf>> {
    STAGING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Ends the process with any folder of results as it was before the run, or else as the run leaves it.
pub fn exit(status: i32) -> ! {
    let staging = staging();
    staging.iter().for_each(|path| drop(fs::remove_dir_all(path)));
    std::process::exit(status)
}

/// A folder that results can be written into.
pub struct Folder(PathBuf);

/// A run's files so far. Dropping it discards them.
pub struct StagedRun {
    folder: PathBuf,
    hidden: PathBuf,
}

impl Folder {
    /// Call it before the work, so that none is wasted if `files` cannot be written into the folder.
    pub fn create(path: &Path, files: &[impl AsRef<Path>]) -> Result<Self> {
        for file in files.iter().map(|name| path.join(name)).chain([path.join(REPORT)]) {
            protect(&file, Some(Purpose::Checkpoint))?;
            check_replaceable(&file)?;
        }
        // With no report, a folder that has every one of these files holds this command's run in format 1 or 2.
        let is_there = |name: &Path| path.join(name).is_file();
        if is_there(Path::new(REPORT)) || !files.iter().all(|name| is_there(name.as_ref())) {
            let earlier = earlier_files(path).unwrap_or_default();
            let is_foreign =
                |name: &&Path| is_there(name) && !earlier.iter().any(|own| Path::new(own) == *name);
            if let Some(name) = files.iter().map(AsRef::as_ref).find(is_foreign) {
                bail!(BadInput(format!(
                    "{} would be replaced, and is not of an earlier run; move it, or give --out another folder",
                    path.join(name).display()
                )));
            }
        }
        fs::create_dir_all(path).with_context(|| format!("cannot write into {}", path.display()))?;
        probe(&path.join(".probe"))?;
        Ok(Self(path.into()))
    }

    /// `given`, or else a temporary folder if the work was interrupted, so that it is not lost.
    pub fn or_temporary(given: Option<Self>) -> Result<Option<Self>> {
        if given.is_some() || !interrupt::was_requested() {
            return Ok(given);
        }
        let path = tempfile::Builder::new().prefix("ferrot-").tempdir()?.keep();
        warn(&format!("the results so far are in {}", path.display()));
        Ok(Some(Self(path)))
    }

    pub fn stage(self) -> Result<StagedRun> {
        let hidden = self.0.join(format!(".ferrot-{}.partial", std::process::id()));
        let mut staging = staging();
        fs::create_dir(&hidden).with_context(|| format!("cannot write into {}", self.0.display()))?;
        *staging = Some(hidden.clone());
        Ok(StagedRun { folder: self.0, hidden })
    }

    /// Replaces the folder's run by the files that `write` makes, with the keys of `report`.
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
    pub fn write(&self, name: &str, fill: impl FnOnce(&mut BufWriter<fs::File>) -> Result<()>) -> Result<()> {
        let path = self.folder.join(name);
        protect(&path, Some(Purpose::Checkpoint))?;
        let write = || -> Result<()> {
            let mut file = BufWriter::new(fs::File::create(self.hidden.join(name))?);
            fill(&mut file)?;
            Ok(file.flush()?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// If some file cannot take its place, the earlier run stays, and this one is kept in a folder of its own.
    pub fn commit(self, report: &Map<String, Value>) -> Result<()> {
        let mut names = file_names(&self.hidden)?;
        let mut report = report.clone();
        report.extend([("format_version".into(), FORMAT_VERSION.into()), ("files".into(), json!(names))]);
        self.write(REPORT, |file| Ok(writeln!(file, "{:#}", Value::Object(report))?))?;
        // The earlier report leaves first and the new one comes last, so a folder that has a report is whole.
        let is_no_input = |name: &String| protect(&self.folder.join(name), Some(Purpose::Checkpoint)).is_ok();
        let mut leaving = vec![REPORT.to_owned()];
        leaving.extend(earlier_files(&self.folder)?.into_iter().filter(is_no_input).chain(names.clone()));
        names.push(REPORT.into());

        let _signals_wait = staging();
        let mut moves = Vec::new();
        let Err(error) = self.exchange(&leaving, &names, &mut moves) else { return Ok(()) };
        let is_restored = moves.iter().rev().all(|(from, to)| fs::rename(to, from).is_ok());
        if is_restored {
            drop(fs::remove_dir(self.hidden.join("earlier")));
        }
        let mut free = (1..).map(|number| self.folder.join(format!("new-{number}")));
        let kept = free.find(|path| path.symlink_metadata().is_err()).unwrap_or_default();
        fs::rename(&self.hidden, &kept)?;
        Err(error.context(format!("the results are in {}", kept.display())))
    }

    /// Moves the files that are `leaving` out of the folder and those that are `coming` into it, and lists each move.
    fn exchange(
        &self,
        leaving: &[String],
        coming: &[String],
        moves: &mut Vec<(PathBuf, PathBuf)>,
    ) -> Result<()> {
        let earlier = self.hidden.join("earlier");
        fs::create_dir(&earlier)?;
        let mut rename = |from: &Path, to: &Path, name: &str| -> Result<()> {
            let (from, to) = (from.join(name), to.join(name));
            with_retries(|| fs::rename(&from, &to))
                .with_context(|| format!("cannot replace {}", self.folder.join(name).display()))?;
            moves.push((from, to));
            Ok(())
        };
        for name in leaving {
            if self.folder.join(name).symlink_metadata().is_ok_and(|found| !found.is_dir()) {
                rename(&self.folder, &earlier, name)?;
            }
        }
        coming.iter().try_for_each(|name| rename(&self.hidden, &self.folder, name))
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

/// The files of the run that the folder holds. A solve in format 1 or 2 has no report, and is known by its four vectors.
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

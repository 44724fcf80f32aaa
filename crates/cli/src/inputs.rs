//! The files that have been read, which no output may replace.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, bail};
use ferrot_io::{Observer, Severity};

use crate::{BadInput, warn};

static OPENED: Mutex<Vec<(PathBuf, Purpose)>> = Mutex::new(Vec::new());

/// What a file is read for. As an observer, it prints the remarks on the file and remembers it.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Data,
    /// An earlier run's result to go on from, which this run's `--out` may bring up to date.
    Checkpoint,
}

impl Observer for Purpose {
    fn remark(&self, severity: Severity, path: &Path, text: &str) {
        let prefix = match severity {
            Severity::Note => "note",
            Severity::Warning => "warning",
        };
        warn(&format!("{prefix}: {}: {text}", path.display()));
    }

    fn opened(&self, path: &Path) {
        OPENED.lock().unwrap_or_else(PoisonError::into_inner).push((path.into(), *self));
    }
}

/// Refuses an output that is an input under any name, unless that was read for the purpose that is `spared` the check.
pub fn protect(output: &Path, spared: Option<Purpose>) -> Result<()> {
    // A pipe is not opened again, as that could wait for ever.
    let is_same = |input: &Path| {
        input.is_file() && output.is_file() && same_file::is_same_file(input, output).unwrap_or(false)
    };
    let opened = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((input, _)) =
        opened.iter().find(|(input, purpose)| Some(*purpose) != spared && is_same(input))
    {
        bail!(BadInput(format!(
            "{} would overwrite the input {}; write it elsewhere",
            output.display(),
            input.display()
        )));
    }
    Ok(())
}

//! Records which files have been read, so that no output overwrites an input.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, bail};
use ferrot_io::{Observer, Severity};

use crate::{BadInput, warn};

static OPENED: Mutex<Vec<(PathBuf, Purpose)>> = Mutex::new(Vec::new());

/// Why a file is being read, which decides whether an output may overwrite it. As the reader's [`Observer`],
/// it prints the notes and warnings about the file, and records the file's path.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Input data, which no output may overwrite.
    Data,
    /// An earlier run's result to resume from (`--warm-start`, `--init-plan`), which `--out` may overwrite.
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

/// Returns an error if `output` is a file that has been read, even through a link or another path. Files that
/// were read for the purpose `exempt` may be overwritten, and `None` exempts no file.
pub fn check_not_input(output: &Path, exempt: Option<Purpose>) -> Result<()> {
    // Only regular files are compared, because the comparison opens them, and reopening a pipe can block.
    let is_same = |input: &Path| {
        input.is_file() && output.is_file() && same_file::is_same_file(input, output).unwrap_or(false)
    };
    let opened = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((input, _)) =
        opened.iter().find(|(input, purpose)| Some(*purpose) != exempt && is_same(input))
    {
        bail!(BadInput(format!(
            "{} would overwrite the input {}; write it elsewhere",
            output.display(),
            input.display()
        )));
    }
    Ok(())
}

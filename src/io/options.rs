//! How files are to be read, and where remarks on them go.

use std::path::Path;

use super::number::Decimal;

/// The options that apply to every file.
#[derive(Clone, Copy)]
pub struct Reader {
    /// Take each array as weights on a grid of its shape.
    pub grid: bool,
    /// In images, dark is mass.
    pub invert: bool,
    /// Scale each measure to a mass of 1.
    pub normalize: bool,
    /// Whether a table's first row of numbers names its columns, if the user has said.
    pub header: Option<bool>,
    /// The decimal mark, if the user has said.
    pub decimal: Option<Decimal>,
    /// Is told of each guess about a file, and of whatever is left out of it.
    pub remark: fn(Severity, &Path, &str),
}

/// How much a remark on a file matters.
#[derive(Clone, Copy)]
pub enum Severity {
    /// The reading is almost surely the one that was meant.
    Note,
    /// It may not be.
    Warning,
}

/// One file that is being read.
pub(super) struct Reading<'a> {
    pub path: &'a Path,
    pub format: &'a Reader,
}

impl Reading<'_> {
    pub fn warn(&self, text: &str) {
        (self.format.remark)(Severity::Warning, self.path, text);
    }

    pub fn note(&self, text: &str) {
        (self.format.remark)(Severity::Note, self.path, text);
    }
}

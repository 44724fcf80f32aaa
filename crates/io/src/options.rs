//! How files are to be read, and where remarks on them go.

use std::path::Path;

/// The options that apply to every file.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    /// Take each array as weights on a grid of its shape.
    pub grid: bool,
    /// In images, dark is mass.
    pub invert: bool,
    /// Weight a mesh's vertices by the area around them.
    pub area: bool,
    /// Keep a mesh's faces.
    pub faces: bool,
    /// Scale each measure to a mass of 1.
    pub normalize: bool,
    /// Whether a table's first row of numbers names its columns, if the user has said.
    pub header: Option<bool>,
    /// The decimal mark, if the user has said.
    pub decimal: Option<Decimal>,
    /// Is told what happens.
    pub observer: &'a dyn Observer,
}

/// Follows the reading of files.
pub trait Observer {
    /// How a file is read, where that may surprise, or what is left out of it.
    fn remark(&self, severity: Severity, path: &Path, text: &str);

    /// A file is opened. It may be one that the user did not name, such as 10x's barcodes.
    fn opened(&self, _path: &Path) {}
}

/// How much a remark on a file matters.
#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    /// The reading is almost surely the one that was meant.
    Note,
    /// It may not be.
    Warning,
}

/// The decimal mark.
#[derive(Clone, Copy, PartialEq)]
pub enum Decimal {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// What the user picked, by name or by number from 1.
#[derive(Clone, Copy, Default)]
pub struct Picks<'a> {
    /// The coordinates: columns and ranges, separated by commas.
    pub columns: Option<&'a str>,
    /// The column of weights.
    pub weight: Option<&'a str>,
    /// The column of labels.
    pub label: Option<&'a str>,
}

/// What a file is read as.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Cloud,
    /// Its columns may have any name, and hold infinities. Where it `holds_costs`, an absent entry of a sparse file
    /// could mean 0 or a forbidden pair.
    Matrix {
        holds_costs: bool,
    },
    Vector,
}

/// One file that is being read.
pub(super) struct Reading<'a> {
    /// As the user gave it, with any key.
    pub path: &'a Path,
    pub options: &'a Reader<'a>,
    pub picks: Picks<'a>,
    pub role: Role,
}

impl Reading<'_> {
    pub fn warn(&self, text: &str) {
        self.options.observer.remark(Severity::Warning, self.path, text);
    }

    pub fn note(&self, text: &str) {
        self.options.observer.remark(Severity::Note, self.path, text);
    }

    pub fn wants_faces(&self) -> bool {
        self.options.faces || self.options.area
    }
}

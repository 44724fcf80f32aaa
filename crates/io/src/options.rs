//! The user's options for reading files, and the observer that receives notes and warnings about them.

use std::path::Path;

/// The entry point for reading files. Its fields are the options that apply to every file that it reads.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    /// Whether to read an array or a table as the weights of a regular grid of the same shape, like an image,
    /// rather than as one point per row.
    pub grid: bool,
    /// Whether dark pixels of an image or a volume carry the mass, rather than bright ones.
    pub invert: bool,
    /// Whether to weight each vertex of a mesh by its fraction of the surface area, rather than uniformly.
    pub area: bool,
    /// Whether the caller needs the triangles of a mesh. If not, the parsers may skip them.
    pub faces: bool,
    /// Whether to rescale the weights of each input to a total mass of 1.
    pub normalize: bool,
    /// Whether a text table's first row is a header even though it consists of numbers. `None` infers this,
    /// and gives an error where it is ambiguous. A header of words is recognised whatever the value.
    pub header: Option<bool>,
    /// The decimal mark of numbers in text tables. `None` infers it from the numbers.
    pub decimal: Option<Decimal>,
    /// Receives the notes and warnings about each file, and the path of each file that is opened.
    pub observer: &'a dyn Observer,
}

/// Callbacks by which the command or Python learns of notes, warnings and opened files during reading.
pub trait Observer {
    /// Receives a note or a warning about the file at `path`. `text` describes an interpretation that may
    /// surprise the user, or data that was left out.
    fn remark(&self, severity: Severity, path: &Path, text: &str);

    /// Called for each file that is opened, including companion files that the user did not name, such as the
    /// `barcodes.tsv` beside a 10x Genomics matrix.
    fn opened(&self, _path: &Path) {}
}

/// Whether a remark on how a file was interpreted is a note or a warning.
#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    /// The file was almost certainly interpreted as the user intended.
    Note,
    /// The file may not have been interpreted as the user intended.
    Warning,
}

/// The character that separates the whole part of a number from its fraction in a text table.
#[derive(Clone, Copy, PartialEq)]
pub enum Decimal {
    /// A decimal point, as in `1,234.5`.
    Point,
    /// A decimal comma, as in `1.234,5`.
    Comma,
}

/// The columns that the user selected from a file, as typed: by name, or by number counting from 1. `None`
/// means that the option was not given.
#[derive(Clone, Copy, Default)]
pub struct Picks<'a> {
    /// The coordinate columns (`--columns`): names, numbers and ranges separated by commas, such as `x,y,z`
    /// or `2-4`. `None` leaves them to be inferred.
    pub columns: Option<&'a str>,
    /// The column that holds each point's weight (`--weight-column`).
    pub weight: Option<&'a str>,
    /// The column that holds each row's label (`--label-column`). With `None`, the file's index or first text
    /// column gives the labels, if it has one.
    pub label: Option<&'a str>,
}

/// What the caller expects a file to hold. It decides which columns count as data, and whether infinite
/// values are allowed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// A point cloud with one point per row. Coordinates must be finite.
    Cloud,
    /// The file holds a matrix, such as costs, features or a plan. Entries may be infinite, only the first
    /// column can be inferred to be an index, and a name such as `mass` does not suggest weights.
    Matrix {
        /// Whether the entries are costs or distances. If so, a sparse file with absent off-diagonal entries
        /// is refused, because an absent entry could mean either 0 or a forbidden pair.
        holds_costs: bool,
    },
    /// The file holds a single column or row of numbers, such as weights.
    Vector,
}

/// The context for reading one file: its path, the user's options and column selection, and what the file is
/// expected to hold.
pub(super) struct Reading<'a> {
    /// The path as the user gave it, including any `:KEY` suffix that selects an array in the file.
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

    /// Whether a mesh's faces must be parsed, either for the caller or to compute area weights.
    pub fn wants_faces(&self) -> bool {
        self.options.faces || self.options.area
    }
}

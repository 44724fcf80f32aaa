//! Reads measures, matrices and weights from files, for the command and the Python package.
//!
//! A `source` gives a file's bytes, `recognise` names their format, and one of the `formats` or `table` makes a
//! `content` of them. `read` picks the columns of that, and `align` matches files by their names and labels.

mod align;
mod array;
mod block;
mod content;
mod error;
mod formats;
mod frame;
mod guess;
mod input;
mod limits;
mod mesh;
mod options;
mod picks;
mod placement;
mod read;
mod recognise;
mod source;
mod sparse;
mod table;
mod text;

pub use align::{pair_columns, pair_labels};
pub use error::FileError;
pub use input::{Input, LabelledMatrix, Origin, Spaces, into_numbers};
pub use options::{Decimal, Observer, Picks, Reader, Severity};
pub use placement::{Placement, share_a_grid};

//! Reads measures, matrices and weights from files, for the command and the Python package.
//!
//! A file goes through these stages. `source` opens it and decompresses any gzip. `recognise` detects its
//! format. A parser in `formats` or `table` turns its bytes into a `Content`. `read` selects the columns of
//! coordinates, weights and labels. Finally `align` matches several files by column name and row label.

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
pub use input::{Input, LabelledMatrix, Provenance, Spaces, into_row_major};
pub use options::{Decimal, Observer, Picks, Reader, Severity};
pub use placement::{Placement, share_a_grid};

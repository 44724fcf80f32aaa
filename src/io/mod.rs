//! Reads measures, matrices and weights from files, for the command and the Python package.

mod align;
mod array;
mod columns;
mod content;
mod error;
mod mesh;
mod npy;
mod number;
mod options;
mod png;
mod read;
mod rows;
mod table;
mod text;

pub use align::Input;
pub use columns::Picks;
pub use error::FileError;
pub use number::Decimal;
pub use options::{Reader, Severity};

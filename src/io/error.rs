//! Why a file could not be read.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use crate::error::Result;

/// A file that cannot be read as what it was given for.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", path.display())]
pub struct FileError {
    path: PathBuf,
    reason: String,
}

impl FileError {
    /// `reason` speaks of the file as "it".
    pub fn new(path: &Path, reason: impl Display) -> Self {
        Self { path: path.into(), reason: reason.to_string() }
    }
}

/// What is wrong with a file, before its path is added.
pub(super) struct Reason(pub String);

pub(super) type Parsed<T> = Result<T, Reason>;

impl<E: std::error::Error> From<E> for Reason {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self(causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    }
}

/// For `map_err`: says what a parser's error means for the file.
pub(super) fn because<E: std::error::Error>(meaning: impl Display) -> impl FnOnce(E) -> Reason {
    move |error| Reason(format!("{meaning}: {}", Reason::from(error).0))
}

/// Whatever goes wrong in `read` is the fault of the file at `path`.
pub(super) fn in_file<T>(path: &Path, read: impl FnOnce() -> Parsed<T>) -> Result<T, FileError> {
    read().map_err(|reason| FileError::new(path, reason.0))
}

/// Returns a formatted [`Reason`].
macro_rules! bail {
    ($($format:tt)+) => {
        return Err($crate::io::error::Reason(format!($($format)+)))
    };
}
pub(super) use bail;

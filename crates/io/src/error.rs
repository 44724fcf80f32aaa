//! Why a file could not be read.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Once;

use ferrot::Result;

/// A message quotes at most this much of a field, and lists at most this many names, so that it stays on a line.
const MAX_QUOTED_CHARACTERS: usize = 40;
const MAX_LISTED: usize = 12;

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
#[derive(Clone)]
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

/// Runs another crate's parser, which may panic on a damaged file. That becomes an error, and prints nothing.
pub(super) fn guarded<T>(parse: impl FnOnce() -> Parsed<T>) -> Parsed<T> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                usual(info);
            }
        }));
    });
    let was_guarded = IS_GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(parse));
    IS_GUARDED.set(was_guarded);
    outcome.unwrap_or_else(|_| Err(Reason("it is damaged: its parts contradict each other".into())))
}

/// The start of a user's text, in quotes and with its control characters escaped.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTED_CHARACTERS).collect::<String>())
}

/// The first items, and how many more there are.
pub(super) fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items = items.into_iter();
    let first = items.by_ref().take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 if first.is_empty() => "none".into(),
        0 => first,
        more => format!("{first} and {more} more"),
    }
}

/// The same for names, in quotes.
pub(super) fn listed_names(names: impl IntoIterator<Item: AsRef<str>>) -> String {
    listed(names.into_iter().map(|name| quoted(name.as_ref())))
}

/// Returns a formatted [`Reason`].
macro_rules! bail {
    ($($format:tt)+) => {
        return Err($crate::error::Reason(format!($($format)+)))
    };
}
pub(super) use bail;

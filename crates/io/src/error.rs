//! The errors of the file readers, and helpers that word their messages.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Once;

use ferrot::Result;

/// The most characters of a field that a message quotes, so that the message stays short.
const MAX_QUOTED_CHARACTERS: usize = 40;
/// The most items that a message lists before "and N more", so that the message stays short.
const MAX_LISTED: usize = 12;
/// The advice that ends a message about a damaged or truncated file.
pub(super) const SAVE_AGAIN: &str = "download or save it again";

/// An error in reading an input file. It is displayed as `path: reason`.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", path.display())]
pub struct FileError {
    path: PathBuf,
    reason: String,
}

impl FileError {
    /// Creates an error about the file at `path`. `reason` is shown after the path, so it should call the
    /// file "it", as in "it is empty".
    pub fn new(path: &Path, reason: impl Display) -> Self {
        Self { path: path.into(), reason: reason.to_string() }
    }
}

/// An error message that does not name its file yet. [`in_file`] adds the path to make a [`FileError`].
#[derive(Clone)]
pub(super) struct Reason(pub String);

/// The result of parsing part of a file, with an error that does not name the file yet.
pub(super) type Parsed<T> = Result<T, Reason>;

impl<E: std::error::Error> From<E> for Reason {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self(causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    }
}

/// Returns a closure for `map_err` that words a lower-level error as `meaning: error`, where `meaning`
/// explains the failure in the user's terms.
pub(super) fn with_context<E: std::error::Error>(meaning: impl Display) -> impl FnOnce(E) -> Reason {
    move |error| Reason(format!("{meaning}: {}", Reason::from(error).0))
}

/// Returns a closure for `map_err` that words a lower-level error as `meaning: error; advice`, where
/// `meaning` explains the failure in the user's terms and `advice` says how to fix it.
pub(super) fn with_advice<E: std::error::Error>(
    meaning: impl Display,
    advice: &str,
) -> impl FnOnce(E) -> Reason {
    move |error| Reason(format!("{meaning}: {}; {advice}", Reason::from(error).0))
}

/// Runs `read`, and turns any error that it returns into a [`FileError`] that names `path`.
pub(super) fn in_file<T>(path: &Path, read: impl FnOnce() -> Parsed<T>) -> Result<T, FileError> {
    read().map_err(|reason| FileError::new(path, reason.0))
}

/// Runs `parse`, and turns a panic inside it into a "damaged file" error without printing the panic message.
/// Third-party parsers may panic on a damaged file.
pub(super) fn catch_parser_panic<T>(parse: impl FnOnce() -> Parsed<T>) -> Parsed<T> {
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
    outcome.unwrap_or_else(|_| Err(Reason(format!("it is damaged, and could not be parsed; {SAVE_AGAIN}"))))
}

/// Formats text from a file or an option for a message: truncated to [`MAX_QUOTED_CHARACTERS`], in double
/// quotes, and with control characters escaped.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTED_CHARACTERS).collect::<String>())
}

/// Formats a list for a message: the first [`MAX_LISTED`] items separated by commas, then "and N more" if
/// there are others. An empty list gives "none".
pub(super) fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items = items.into_iter();
    let first = items.by_ref().take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 if first.is_empty() => "none".into(),
        0 => first,
        more => format!("{first} and {more} more"),
    }
}

/// Formats names for a message as a comma-separated list, with each name in quotes. A long list ends in "and
/// N more".
pub(super) fn listed_names(names: impl IntoIterator<Item: AsRef<str>>) -> String {
    listed(names.into_iter().map(|name| quoted(name.as_ref())))
}

/// Returns early from the enclosing function with an `Err` of a [`Reason`], formatted as by `format!`.
macro_rules! bail {
    ($($format:tt)+) => {
        return Err($crate::error::Reason(format!($($format)+)))
    };
}
pub(super) use bail;

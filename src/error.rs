//! The library's error type.

/// Why a call gave no result. How a solve *ended* is a [`Status`](crate::Status), not an error.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument is malformed. Rows count from 0.
    #[error("{argument}: {reason}")]
    #[non_exhaustive]
    InvalidInput {
        /// The argument at fault.
        argument: &'static str,
        /// What is wrong with it, and in which row.
        reason: String,
    },
    /// No plan satisfies the penalties' hard constraints.
    #[error("no feasible plan: {0}")]
    Infeasible(String),
    /// The input or the result is past a stated limit.
    #[error("too large: {0}")]
    TooLarge(String),
    /// No usable GPU adapter was found.
    #[error("no GPU adapter: {0}")]
    NoAdapter(String),
    /// The GPU ran out of memory, was lost, timed out or computed a wrong answer.
    #[error("GPU failure: {0}")]
    Gpu(String),
    /// An MPI rank failed, or the ranks have parted.
    #[error("{0}")]
    Rank(String),
}

/// A result with ferrot's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) fn invalid(argument: &'static str, reason: impl Into<String>) -> Error {
    Error::InvalidInput { argument, reason: reason.into() }
}

pub(crate) fn check_positive(argument: &'static str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        Ok(())
    } else {
        Err(invalid(argument, format!("must be positive and finite, not {value}")))
    }
}

/// Names the first row that is not `expected`.
pub(crate) fn check_each(
    argument: &'static str,
    values: &[f64],
    expected: &str,
    accept: impl Fn(f64) -> bool,
) -> Result<()> {
    match values.iter().position(|&value| !accept(value)) {
        Some(row) => Err(invalid(argument, format!("row {row} is {}, but must be {expected}", values[row]))),
        None => Ok(()),
    }
}

pub(crate) fn check_len(argument: &'static str, found: usize, points: usize) -> Result<()> {
    if found == points {
        Ok(())
    } else {
        Err(invalid(argument, format!("has {found} rows for {points} points")))
    }
}

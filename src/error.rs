//! The library's error type.

/// The reason that a call gave no result. A solve that does not converge is not an error: it returns a
/// solution whose [`Status`](crate::Status) says how it ended.
///
/// ```
/// use ferrot::{Error, Measure};
///
/// let error = Measure::new([[0.0], [1.0]], [1.0, -1.0]).unwrap_err();
/// assert!(matches!(error, Error::InvalidInput { argument: "weights", .. }));
/// assert!(error.to_string().starts_with("weights: row 1 is -1"));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument is malformed or out of range. Row numbers in the message count from 0.
    #[error("{argument}: {reason}")]
    #[non_exhaustive]
    InvalidInput {
        /// The name of the invalid argument.
        argument: &'static str,
        /// What is wrong with the argument and, for an array, in which row.
        reason: String,
    },
    /// No plan satisfies the hard constraints: those of the penalties, the forbidden pairs, or the mass of
    /// partial transport.
    #[error("no feasible plan: {0}")]
    Infeasible(String),
    /// The input or the result exceeds a limit on size, memory or numeric range, which the message states.
    #[error("too large: {0}")]
    TooLarge(String),
    /// No usable GPU adapter was found.
    #[error("no GPU adapter: {0}")]
    NoAdapter(String),
    /// The GPU ran out of memory, was lost, timed out or computed a wrong answer.
    #[error("GPU failure: {0}")]
    Gpu(String),
    /// An MPI rank failed, or a result was used after the `mpi::run` that computed it had returned.
    #[error("{0}")]
    Rank(String),
}

/// A result whose error type defaults to ferrot's [`Error`].
///
/// ```
/// fn origin() -> ferrot::Result<ferrot::Measure> {
///     ferrot::Measure::uniform([[0.0, 0.0]])
/// }
/// assert_eq!(origin()?.mass(), 1.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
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

/// Checks every value with `accept`. The error names `argument` and the first row that fails, and says that
/// the value must be `expected`, a phrase such as "finite".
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

/// Checks that `argument`, which has `found` rows, has one for each of `points` points.
pub(crate) fn check_len(argument: &'static str, found: usize, points: usize) -> Result<()> {
    if found == points {
        Ok(())
    } else {
        Err(invalid(argument, format!("has {found} rows for {points} points; give one for each point")))
    }
}

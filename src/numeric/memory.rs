//! Checks that enough memory is available before a large computation starts, because an allocation that fails
//! later would abort the process.

use crate::error::{Error, Result};

/// An allocation below this many bytes (4 MiB) is not checked in advance against the available memory,
/// because the process could hardly run without that much to spare.
const MIN_CHECKED_BYTES: f64 = (1 << 22) as f64;

/// Returns [`Error::TooLarge`] if an allocation of `bytes` would fail at present. The memory is reserved and
/// released without being touched, which takes microseconds. `job` describes the computation, for the message
/// "{job} takes N GiB".
pub(crate) fn check_memory(bytes: f64, job: impl FnOnce() -> String) -> Result<()> {
    let mut probe = Vec::<u8>::new();
    if bytes < MIN_CHECKED_BYTES || probe.try_reserve_exact(bytes as usize).is_ok() {
        // Without `black_box`, the compiler would remove the unused allocation and assume that it succeeded.
        std::hint::black_box(&probe);
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "{} takes {:.2} GiB, past the memory at hand; subsample the points",
        job(),
        bytes / f64::from(1 << 30)
    )))
}

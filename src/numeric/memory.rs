//! Asks for the memory of a job before it starts, as an allocation that fails later would abort the process.

use crate::error::{Error, Result};

/// A smaller job is not checked, as the process could hardly run without that much to spare.
const MIN_CHECKED_BYTES: f64 = (1 << 22) as f64;

/// Fails if the system would not grant `bytes` now. They are reserved and released untouched, which takes microseconds.
/// `job` is the subject of the error's sentence.
pub(crate) fn check_memory(bytes: f64, job: impl FnOnce() -> String) -> Result<()> {
    let mut room = Vec::<u8>::new();
    if bytes < MIN_CHECKED_BYTES || room.try_reserve_exact(bytes as usize).is_ok() {
        // The compiler would drop an allocation that nothing reads, and take it to have succeeded.
        std::hint::black_box(&room);
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "{} takes {:.2} GiB, past the memory at hand; subsample the points",
        job(),
        bytes / f64::from(1 << 30)
    )))
}

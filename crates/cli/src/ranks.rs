//! `--mpi`: rank 0 runs the subcommand, and the other ranks compute their share of the rows of each pass.

use std::process::ExitCode;
use std::sync::OnceLock;

use anyhow::Result;
use ferrot::Device;

static SHARED: OnceLock<Device> = OnceLock::new();

/// Returns the device that distributes passes over all MPI ranks, or `None` if the command was not started
/// with `--mpi`.
pub fn shared_device() -> Option<Device> {
    SHARED.get().cloned()
}

/// Starts MPI and runs `command` on rank 0, while the other ranks serve its passes. Every rank returns rank
/// 0's exit status. `open_nth(n)` opens the local device for the n-th rank on a machine.
#[cfg(feature = "mpi")]
pub fn run(
    open_nth: impl FnOnce(usize) -> Result<Device>,
    command: impl FnOnce() -> Result<ExitCode> + Send,
) -> Result<ExitCode> {
    use anyhow::Context;
    use ferrot::mpi::rsmpi::traits::{Communicator, Root};
    use ferrot::mpi::rsmpi::{Threading, initialize_with_threading};

    let (universe, _) = initialize_with_threading(Threading::Funneled).context("MPI has started already")?;
    let world = universe.world();
    let local_device = open_nth(world.split_shared(world.rank()).rank() as usize);
    let outcome = ferrot::mpi::run(
        &world,
        local_device.map_err(|error| ferrot::Error::Rank(format!("{error:#}"))),
        |device| {
            SHARED.get_or_init(|| device.clone());
            command()
        },
    );
    // Rank 0 prints any error before MPI is finalised, because `mpirun` may then kill the remaining ranks.
    let code = if world.rank() == 0 {
        outcome.map_or_else(crate::fail, Option::unwrap_or_default)
    } else {
        ExitCode::FAILURE
    };
    let mut number = (0..=u8::MAX).find(|&number| code == number.into()).unwrap_or(1);
    world.process_at_rank(0).broadcast_into(&mut number);
    Ok(number.into())
}

/// Returns an error that says how to build with MPI, because this build lacks the `mpi` feature.
#[cfg(not(feature = "mpi"))]
pub fn run(
    _: impl FnOnce(usize) -> Result<Device>,
    _: impl FnOnce() -> Result<ExitCode>,
) -> Result<ExitCode> {
    Err(crate::BadInput(
        "--mpi: this build has no MPI support; in a clone of ferrot, \
         run cargo install --path crates/cli --features mpi"
            .into(),
    )
    .into())
}

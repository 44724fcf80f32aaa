//! `--mpi`: rank 0 runs the command, and the others take their share of its passes.

use std::process::ExitCode;
use std::sync::OnceLock;

use anyhow::Result;
use ferrot::Device;

static SHARED: OnceLock<Device> = OnceLock::new();

/// The device of all the ranks, while a command runs under [`run`].
pub fn shared_device() -> Option<Device> {
    SHARED.get().cloned()
}

/// `open_nth` opens the device of a machine's n-th rank. Every rank ends with rank 0's exit status.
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
    let own = open_nth(world.split_shared(world.rank()).rank() as usize);
    let outcome =
        ferrot::mpi::run(&world, own.map_err(|error| ferrot::Error::Rank(format!("{error:#}"))), |device| {
            SHARED.get_or_init(|| device.clone());
            command()
        });
    // Said before MPI ends, after which `mpirun` may kill the ranks that are left.
    let code = if world.rank() == 0 {
        outcome.map_or_else(crate::fail, Option::unwrap_or_default)
    } else {
        ExitCode::FAILURE
    };
    let mut number = (0..=u8::MAX).find(|&number| code == number.into()).unwrap_or(1);
    world.process_at_rank(0).broadcast_into(&mut number);
    Ok(number.into())
}

#[cfg(not(feature = "mpi"))]
pub fn run(
    _: impl FnOnce(usize) -> Result<Device>,
    _: impl FnOnce() -> Result<ExitCode>,
) -> Result<ExitCode> {
    Err(crate::BadInput("--mpi needs a build with it: cargo install --path crates/cli --features mpi".into())
        .into())
}

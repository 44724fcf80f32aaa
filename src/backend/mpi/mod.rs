//! Operators whose rows are dealt among MPI ranks. Rank 0 broadcasts what a pass has for b's points, sends each rank
//! what it has for that rank's rows of a, and gets the replies merged up a binary tree.

mod leader;
mod message;
mod wire;
mod worker;

use std::fmt::Display;
use std::sync::{Arc, mpsc};
use std::thread;

use ::mpi::Threading;
use ::mpi::environment::threading_support;
use ::mpi::traits::Communicator;

use self::leader::{EndOnDrop, Leader, LeaderCommand};
use self::message::{Common, RankRequest, Reply};
use self::wire::Wire;
use self::worker::Worker;
use super::Ranks;
use crate::error::{Error, Result};

use crate::ops::{Accuracy, Meter, Prepared, Uploaded};

/// The device of one rank.
pub(crate) trait LocalDevice: Clone + Send + Sync {
    fn upload(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded>;

    fn gpu_failure(&self) -> Option<&Error>;

    /// This device, with its work recorded by `meter`.
    fn with_meter(&self, meter: &Meter) -> Self;
}

/// Runs `work` on rank 0, with its own device and the ranks, while every rank answers the passes that it asks for.
pub(crate) fn run<D: LocalDevice, T: Send, E: From<Error> + Display + Send>(
    communicator: &impl Communicator,
    own: Result<D>,
    work: impl FnOnce(D, Arc<dyn Ranks>) -> Result<T, E> + Send,
) -> Result<Option<T>, E> {
    // A duplicate keeps these messages apart from the caller's.
    let wire = Wire(communicator.duplicate());
    let worker =
        check_threading(threading_support()).and(own).and_then(|device| Worker::new(device, wire.rank()));
    let readiness =
        wire.merge(Reply::of(wire.rank(), worker.as_ref().map(|_| Reply::default()).map_err(Error::clone)));
    if let Some(message) = wire.broadcast(&readiness.error) {
        return Err(Error::Rank(message).into());
    }
    let mut worker = worker?;
    if wire.rank() > 0 {
        loop {
            let common = wire.broadcast(&Common::default());
            match wire.receive(0) {
                RankRequest::End(message) => {
                    return message.map_or(Ok(None), |message| Err(Error::Rank(message).into()));
                }
                request => drop(wire.merge(worker.answer(request, common))),
            }
        }
    }

    let (sender, commands) = mpsc::channel();
    let device = worker.device.clone();
    let leader = Arc::new(Leader::new(sender.clone(), wire.size()));
    let ranks = leader.clone();
    let ended = thread::scope(|scope| {
        let solver = scope.spawn(move || {
            let _end = EndOnDrop(sender);
            work(device, ranks)
        });
        while let Ok(Some(LeaderCommand { common, request, reply })) = commands.recv() {
            let common = ask(&wire, &common, &request);
            let merged = wire.merge(worker.answer(request(0), common));
            if let Some(failure) = &merged.gpu_failure {
                leader.gpu_failure.get_or_init(|| Error::Rank(failure.clone()));
            }
            if let Some(reply) = reply {
                drop(reply.send(merged));
            }
        }
        drop(commands);
        solver.join()
    });
    let failure = match &ended {
        Ok(result) => result.as_ref().err().map(|error| format!("{error:#}")),
        Err(_) => Some("rank 0 panicked".into()),
    };
    ask(&wire, &Common::default(), &|_| RankRequest::End(failure.clone()));
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(Some)
}

/// Sends the other ranks their requests, one at a time so that rank 0 holds one share at most.
fn ask(wire: &Wire, common: &Common, request: &dyn Fn(usize) -> RankRequest) -> Common {
    let common = wire.broadcast(common);
    (1..wire.size()).for_each(|rank| wire.send(rank, &request(rank)));
    common
}

/// The solver and the kernels have threads of their own, which MPI must allow for.
fn check_threading(granted: Threading) -> Result<()> {
    if granted < Threading::Funneled {
        return Err(Error::Rank(
            "MPI has granted the thread level Single, and ferrot needs Funneled; start it with `initialize_with_threading`".into(),
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_threaded_mpi_is_refused() {
        assert!(check_threading(Threading::Single).unwrap_err().to_string().contains("Funneled"));
        assert!(
            [Threading::Funneled, Threading::Serialized, Threading::Multiple]
                .map(check_threading)
                .iter()
                .all(Result::is_ok)
        );
    }
}

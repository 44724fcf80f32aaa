//! The MPI backend, which divides the points of a among the ranks and gives each rank all of b.
//!
//! For each pass, rank 0 broadcasts the data that is indexed by b's points and sends each rank the data for
//! its own points of a. The replies are merged up a binary tree.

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
use self::message::{RankBroadcast, RankRequest, Reply};
use self::wire::Wire;
use self::worker::Worker;
use super::Ranks;
use crate::error::{Error, Result};

use crate::ops::{Accuracy, Meter, Prepared, Uploaded};

/// The CPU or GPU device on which one MPI rank computes its part of each pass.
pub(crate) trait LocalDevice: Clone + Send + Sync {
    /// Prepares a geometry on this device and returns its operators.
    fn upload(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded>;

    /// Returns the error that made this device fall back from its GPU to the CPU, if that has happened.
    fn gpu_failure(&self) -> Option<&Error>;

    /// Returns a handle to this device that counts its passes in `meter`, for the work report.
    fn with_meter(&self, meter: &Meter) -> Self;
}

/// Runs `work` on rank 0 while every rank serves the passes that it requests. All ranks must call this, each
/// with its `own` device or the error from opening it. `work` receives rank 0's device and a handle to the
/// ranks.
///
/// Returns `Some(result)` on rank 0 and `None` on the others. Every rank returns an error if any rank cannot
/// start or if `work` fails.
pub(crate) fn run<D: LocalDevice, T: Send, E: From<Error> + Display + Send>(
    communicator: &impl Communicator,
    own: Result<D>,
    work: impl FnOnce(D, Arc<dyn Ranks>) -> Result<T, E> + Send,
) -> Result<Option<T>, E> {
    // A duplicate communicator keeps ferrot's messages separate from the caller's.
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
            let common = wire.broadcast(&RankBroadcast::default());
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
            let common = send_requests(&wire, &common, &request);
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
    send_requests(&wire, &RankBroadcast::default(), &|_| RankRequest::End(failure.clone()));
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(Some)
}

/// Broadcasts `common`, the data indexed by b's points, from MPI rank 0 and sends `request(rank)` to every
/// other rank. Requests are built one at a time, so that rank 0 holds at most one rank's data. Returns rank
/// 0's own copy of `common`.
fn send_requests(
    wire: &Wire,
    common: &RankBroadcast,
    request: &dyn Fn(usize) -> RankRequest,
) -> RankBroadcast {
    let common = wire.broadcast(common);
    (1..wire.size()).for_each(|rank| wire.send(rank, &request(rank)));
    common
}

/// Returns an error unless the thread level that MPI `granted` is at least `Funneled`, which is needed
/// because the solver and the kernels run on other threads than the one that calls MPI.
fn check_threading(granted: Threading) -> Result<()> {
    if granted < Threading::Funneled {
        return Err(Error::Rank(
            "MPI has granted the thread level Single, and ferrot needs Funneled; start MPI with \
             `initialize_with_threading(Threading::Funneled)`"
                .into(),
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

//! Operators whose rows are dealt among MPI ranks. A pass is a broadcast from rank 0, and a merge of the replies up
//! a binary tree.

mod leader;
mod message;
mod wire;
mod worker;

use std::fmt::Display;
use std::sync::{Arc, mpsc};
use std::thread;

use ::mpi::traits::Communicator;

use self::leader::{Command, EndOnDrop, Leader};
use self::message::{Reply, Request};
use self::wire::Wire;
use self::worker::Worker;
use super::Ranks;
use crate::error::{Error, Result};
use crate::model::Geometry;
use crate::ops::{Accuracy, Operators};

/// The device of one rank.
pub(crate) trait LocalDevice: Clone + Send + Sync {
    fn upload(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
    ) -> Result<Arc<dyn Operators>>;

    fn gpu_failure(&self) -> Option<&Error>;
}

/// Runs `work` on rank 0, with its own device and the ranks, while every rank answers the passes that it asks for.
pub(crate) fn run<D: LocalDevice, T: Send, E: From<Error> + Display + Send>(
    communicator: &impl Communicator,
    own: Result<D>,
    work: impl FnOnce(D, Arc<dyn Ranks>) -> Result<T, E> + Send,
) -> Result<Option<T>, E> {
    // A duplicate keeps these messages apart from the caller's.
    let wire = Wire(communicator.duplicate());
    let worker = own.and_then(|device| Worker::new(device, wire.rank(), wire.size()));
    let readiness =
        wire.merge(Reply::of(wire.rank(), worker.as_ref().map(|_| Reply::default()).map_err(Error::clone)));
    if let Some(message) = wire.broadcast(&readiness.error) {
        return Err(Error::Rank(message).into());
    }
    let mut worker = worker?;
    if wire.rank() > 0 {
        loop {
            match wire.broadcast(&Request::End(None)) {
                Request::End(message) => {
                    return message.map_or(Ok(None), |message| Err(Error::Rank(message).into()));
                }
                request => drop(wire.merge(worker.answer(request))),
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
        while let Ok(Some(Command { request, reply })) = commands.recv() {
            let merged = wire.merge(worker.answer(wire.broadcast(&request)));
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
    wire.broadcast(&Request::End(match &ended {
        Ok(result) => result.as_ref().err().map(|error| format!("{error:#}")),
        Err(_) => Some("rank 0 panicked".into()),
    }));
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(Some)
}

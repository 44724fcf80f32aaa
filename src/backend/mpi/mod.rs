//! Shares each pass among MPI ranks. It needs the feature `mpi`.
//!
//! Rank 0 runs the solver, which is the same as ever. Every rank keeps a share of the rows of a, against all of
//! b, on a device of its own. A pass is a broadcast of one side's bias and a merge of the answers up a tree.

mod leader;
mod message;
mod wire;
mod worker;

use std::fmt::Display;
use std::sync::{Arc, mpsc};
use std::thread;

pub use ::mpi as rsmpi;
use ::mpi::traits::Communicator;

use self::leader::{Leader, Order};
use self::message::{Reply, Request};
use self::wire::Wire;
use self::worker::Worker;
use super::Device;
use crate::error::{Error, Result};

/// Runs `work` on rank 0, with a device that spreads point clouds and cost matrices over all the ranks. Every
/// rank of `communicator` must call it, each with its `own` device or its failure to open one.
///
/// It gives `Some` result on rank 0 and `None` on the others. If any rank fails and `work` returns that error, or
/// `work` fails on its own, every rank gives an error with that message. Use a solution's plan within `work`, as the
/// ranks part after it. MPI is called only from this thread, so `Threading::Funneled` suffices.
///
/// ```no_run
/// use ferrot::mpi::rsmpi::{Threading, initialize_with_threading};
/// use ferrot::{Device, Problem, Sinkhorn};
///
/// let (universe, _) = initialize_with_threading(Threading::Funneled).expect("MPI starts once");
/// let value = ferrot::mpi::run(&universe.world(), Device::gpu(), |device| {
///     let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
///     Sinkhorn::default().solve(device, &problem).map(|solution| solution.value())
/// })?;
/// # Ok::<(), ferrot::Error>(())
/// ```
pub fn run<T: Send, E: From<Error> + Display + Send>(
    communicator: &impl Communicator,
    own: Result<Device>,
    work: impl FnOnce(&Device) -> Result<T, E> + Send,
) -> Result<Option<T>, E> {
    // A duplicate keeps these messages apart from the caller's.
    let wire = Wire(communicator.duplicate());
    let worker = own.and_then(|device| Worker::new(device, wire.rank(), wire.size()));
    let roll_call =
        wire.merge(Reply::of(wire.rank(), worker.as_ref().map(|_| Reply::default()).map_err(Error::clone)));
    if let Some(message) = wire.broadcast(&roll_call.error) {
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

    let (sender, orders) = mpsc::channel();
    let mut device = worker.device.clone();
    let leader = Arc::new(Leader::new(sender.clone(), wire.size()));
    device.team = Some(leader.clone());
    let ended = thread::scope(|scope| {
        let solver = scope.spawn(move || {
            let _last = leader::Farewell(sender);
            work(&device)
        });
        while let Ok(Some(Order { request, reply })) = orders.recv() {
            let merged = wire.merge(worker.answer(wire.broadcast(&request)));
            if let Some(failure) = &merged.gpu_failure {
                leader.gpu_failure.get_or_init(|| Error::Rank(failure.clone()));
            }
            if let Some(reply) = reply {
                drop(reply.send(merged));
            }
        }
        drop(orders);
        solver.join()
    });
    wire.broadcast(&Request::End(match &ended {
        Ok(result) => result.as_ref().err().map(|error| format!("{error:#}")),
        Err(_) => Some("rank 0 panicked".into()),
    }));
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(Some)
}

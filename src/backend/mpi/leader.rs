//! Rank 0's side of the MPI backend: the [`Operators`] that the solver calls, which turn each pass into
//! requests to all ranks.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use super::message::{
    GeometryMessage, RankBroadcast, RankOperator, RankRequest, Reply, WireMatrix, rows_of_rank,
};
use crate::backend::Ranks;
use crate::error::{Error, Result};
use crate::model::{Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::ops::meter::Tally;
use crate::ops::{Accuracy, Features, Meter, Operators, Pass, PassHint, Prepared, Sink, Softmin, Uploaded};
use crate::strategy::devices::MIN_SHARED_PAIRS;
use crate::strategy::{DeviceProfile, Strategy};

/// One request for all ranks, passed from the solver's thread to the thread that makes the MPI calls.
pub(super) struct LeaderCommand {
    pub common: RankBroadcast,
    /// Builds the request for the MPI rank with the given number.
    pub request: Box<dyn Fn(usize) -> RankRequest + Send>,
    /// The channel for the ranks' merged reply, or `None` if the solver does not wait for one.
    pub reply: Option<mpsc::Sender<Reply>>,
}

/// The channel from the solver to the thread that makes the MPI calls. Sending `None` ends that thread's
/// loop.
type Commands = mpsc::Sender<Option<LeaderCommand>>;

/// A guard that ends the MPI thread's command loop when the solver's thread finishes, even by a panic.
pub(super) struct EndOnDrop(pub Commands);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        drop(self.0.send(None));
    }
}

/// Rank 0's handle to all the MPI ranks, through which the solver uploads geometries.
pub(super) struct Leader {
    commands: Commands,
    rank_count: usize,
    next_geometry_id: AtomicU64,
    /// The first error that made any rank fall back from its GPU to its CPU.
    pub gpu_failure: OnceLock<Error>,
}

/// The operators of a geometry whose points of a are divided among the ranks. Dropping it frees the geometry
/// on every rank.
struct DistributedOperators {
    commands: Commands,
    id: u64,
    /// The indices of the points of a that each rank holds.
    rows_by_rank: Arc<Vec<Vec<usize>>>,

    /// The numbers of points of a and of b.
    lens: [usize; 2],
    meter: Meter,
}

impl Leader {
    pub fn new(commands: Commands, rank_count: usize) -> Self {
        Self { commands, rank_count, next_geometry_id: AtomicU64::new(0), gpu_failure: OnceLock::new() }
    }
}

impl Ranks for Leader {
    fn gpu_failure(&self) -> Option<&Error> {
        self.gpu_failure.get()
    }

    fn upload(
        &self,
        prepared: &Prepared,
        accuracy: Accuracy,
        local_strategy: Strategy,
        meter: &Meter,
    ) -> Option<Result<Uploaded>> {
        let (geometry, weights) = (&prepared.geometry, prepared.weights());
        let [rows, columns] = weights.map(<[f64]>::len);
        if self.rank_count == 1 || rows < self.rank_count || rows.saturating_mul(columns) < MIN_SHARED_PAIRS {
            return None;
        }
        let (table_of_a, table, cost, order) = match geometry {
            Geometry::Clouds { points: [x, y], cost } => (
                x.clone(),
                WireMatrix::F64(y.ncols(), y.as_slice().to_vec()),
                Some(cost.to_string()),
                spatial_order(x),
            ),
            Geometry::Dense(costs) => (costs.clone(), WireMatrix::default(), None, (0..rows).collect()),
        };
        let (id, [a, b]) =
            (self.next_geometry_id.fetch_add(1, Ordering::Relaxed), weights.map(<[f64]>::to_vec));
        let rows_by_rank =
            Arc::new((0..self.rank_count).map(|rank| rows_of_rank(&order, rank, self.rank_count)).collect());
        let distributed = DistributedOperators {
            commands: self.commands.clone(),
            id,
            rows_by_rank,

            lens: [rows, columns],
            meter: meter.clone(),
        };
        let reply = distributed.send_and_wait(RankBroadcast { vector: b, table }, move |rows| {
            let (table, weights) = (WireMatrix::of(&table_of_a, rows), select(&a, rows));
            RankRequest::Upload(
                id,
                GeometryMessage { rows: rows.to_vec(), table, cost: cost.clone(), weights, accuracy },
            )
        });
        Some(reply.map(|reply| {
            let profile =
                DeviceProfile { roundoff: reply.roundoff, rate: reply.rate, ..local_strategy.profile };
            Uploaded {
                operators: Arc::new(distributed),
                strategy: Strategy { paths: reply.allowed_paths, profile, ..local_strategy },
            }
        }))
    }
}

fn select(values: &[f64], rows: &[usize]) -> Vec<f64> {
    rows.iter().map(|&i| values[i]).collect()
}

/// Splits a `table` of features or thresholds, with one row per point of `side`, into the part to broadcast
/// and a function that gives an MPI rank its own part from its rows of a. A table of b is broadcast whole, a
/// table of a is divided, and the other part is empty.
fn split_table(side: Side, table: Matrix) -> (WireMatrix, impl Fn(&[usize]) -> WireMatrix + Send + 'static) {
    let common = if side == Side::B {
        WireMatrix::F64(table.ncols(), table.as_slice().to_vec())
    } else {
        WireMatrix::default()
    };
    (
        common,
        move |rows: &[usize]| {
            if side == Side::A { WireMatrix::of(&table, rows) } else { WireMatrix::default() }
        },
    )
}

impl DistributedOperators {
    /// Broadcasts `common`, sends each rank `request(rows)` for the rows of a that it holds, and waits for
    /// the merged reply, whose work it adds to the call's work report. Returns an error if a rank failed or
    /// the ranks have stopped.
    fn send_and_wait(
        &self,
        common: RankBroadcast,
        request: impl Fn(&[usize]) -> RankRequest + Send + 'static,
    ) -> Result<Reply> {
        let ((sender, replies), rows_by_rank) = (mpsc::channel(), self.rows_by_rank.clone());
        let request = Box::new(move |rank: usize| request(&rows_by_rank[rank]));
        drop(self.commands.send(Some(LeaderCommand { common, request, reply: Some(sender) })));
        let reply = replies.recv().map_err(|_| {
            Error::Rank(
                "the MPI ranks stopped when `mpi::run` returned; use the solution and its plan \
                 inside the closure given to it"
                    .into(),
            )
        })?;

        for &(processor, pairs) in &reply.pairs {
            self.meter.record(
                processor,
                self.lens,
                "one MPI rank's share of a pass or an upload",
                pairs as usize,
            );
        }
        self.meter.add(&Tally { waits: reply.waits, paths: reply.taken_paths, ..Tally::default() });
        reply.error.clone().map_or(Ok(reply), |message| Err(Error::Rank(message)))
    }

    /// Sends `request(id)`, for this geometry's id, to every rank without waiting for a reply. Does nothing
    /// if the ranks have stopped, since the request then no longer matters.
    fn send(&self, request: impl Fn(u64) -> RankRequest + Send + 'static) {
        let id = self.id;
        drop(self.commands.send(Some(LeaderCommand {
            common: RankBroadcast::default(),
            request: Box::new(move |_| request(id)),
            reply: None,
        })));
    }

    /// Runs `pass` on all MPI ranks and returns their merged reply. `table`, any features or thresholds of
    /// b's points, is broadcast. `operator(rows)` says what to compute on the rank that holds those rows of
    /// a.
    fn pass(
        &self,
        pass: Pass,
        table: WireMatrix,
        operator: impl Fn(&[usize]) -> RankOperator + Send + 'static,
    ) -> Result<Reply> {
        let (Pass { side, epsilon, truncation_tolerance, .. }, id) = (pass, self.id);
        let (vector, bias_of_a) =
            if side == Side::A { (pass.bias.to_vec(), None) } else { (Vec::new(), Some(pass.bias.to_vec())) };
        self.send_and_wait(RankBroadcast { vector, table }, move |rows| {
            let bias = bias_of_a.as_ref().map_or_else(Vec::new, |bias| select(bias, rows));
            RankRequest::Pass { id, side, epsilon, bias, truncation_tolerance, operator: operator(rows) }
        })
    }
}

/// Extracts a pass's softmins, mean costs or mean features from the MPI ranks' merged reply, row-major and in
/// the problem's order of points. A reply for side b always holds softmins, which are returned only if it has
/// no means.
fn reduction_values(Reply { rows: (rows, values), columns, .. }: Reply) -> Vec<f64> {
    match columns {
        Some(columns) if columns.means.is_empty() => columns.softmin,
        Some(columns) => columns.means,
        None => Matrix::new(rows.len(), values.len() / rows.len(), values).scatter_rows(&rows).into_vec(),
    }
}

impl Drop for DistributedOperators {
    fn drop(&mut self) {
        self.send(RankRequest::Free);
    }
}

impl Operators for DistributedOperators {
    fn softmin_with(
        &self,
        pass: Pass,
        PassHint { remaining_passes, update, wants_sample }: PassHint,
    ) -> Result<Softmin> {
        let update = update.cloned();
        let reply = self.pass(pass, WireMatrix::default(), move |rows| RankOperator::Softmin {
            remaining_passes,
            update: update.as_ref().map(|update| update.select(rows)),
            wants_sample,
        })?;
        Ok(Softmin { is_sampled: reply.is_sampled, values: reduction_values(reply) })
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.pass(pass, WireMatrix::default(), |_| RankOperator::MeanCost).map(reduction_values)
    }

    fn average(&self, pass: Pass, Features { count, value, sloped }: Features) -> Result<Matrix> {
        let (common, table_for_rows) =
            split_table(pass.side.other(), Matrix::from_fn(pass.bias.len(), count, value));
        let reply =
            self.pass(pass, common, move |rows| RankOperator::Average(table_for_rows(rows), sloped))?;
        Ok(WireMatrix::F64(count, reduction_values(reply)).into_matrix())
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.pass(pass, WireMatrix::default(), move |_| RankOperator::Best(k))?
            .entries
            .into_iter()
            .try_for_each(sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let (common, table_for_rows) = split_table(pass.side, Matrix::new(floors.len(), 1, floors.to_vec()));
        self.pass(pass, common, move |rows| RankOperator::Entries(table_for_rows(rows)))?
            .entries
            .into_iter()
            .try_for_each(sink)
    }

    fn release(&self) {
        self.send(RankRequest::Release);
    }
}

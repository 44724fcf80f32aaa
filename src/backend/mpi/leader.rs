//! The operators that the solver on rank 0 sees.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use super::message::{Common, GeometryMessage, Operator, RankRequest, Reply, WireMatrix, share};
use crate::backend::Ranks;
use crate::error::{Error, Result};
use crate::model::{Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::ops::meter::Tally;
use crate::ops::{Accuracy, Features, Meter, Operators, Pass, PassHint, Prepared, Sink, Softmin, Uploaded};
use crate::strategy::devices::MIN_SHARED_PAIRS;
use crate::strategy::{DeviceProfile, Strategy};

/// What the solver asks of the thread that talks to the other ranks.
pub(super) struct LeaderCommand {
    pub common: Common,
    /// That of each rank.
    pub request: Box<dyn Fn(usize) -> RankRequest + Send>,
    pub reply: Option<mpsc::Sender<Reply>>,
}

/// `None` ends the stream.
type Commands = mpsc::Sender<Option<LeaderCommand>>;

/// Ends the commands when the solver's thread ends, however it does.
pub(super) struct EndOnDrop(pub Commands);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        drop(self.0.send(None));
    }
}

pub(super) struct Leader {
    commands: Commands,
    size: usize,
    uploads: AtomicU64,
    pub gpu_failure: OnceLock<Error>,
}

/// A geometry that the ranks hold between them.
struct Distributed {
    commands: Commands,
    id: u64,
    /// Each rank's rows of a.
    shares: Arc<Vec<Vec<usize>>>,

    /// The numbers of points of a and of b.
    lens: [usize; 2],
    meter: Meter,
}

impl Leader {
    pub fn new(commands: Commands, size: usize) -> Self {
        Self { commands, size, uploads: AtomicU64::new(0), gpu_failure: OnceLock::new() }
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
        alone: Strategy,
        meter: &Meter,
    ) -> Option<Result<Uploaded>> {
        let (geometry, weights) = (&prepared.geometry, prepared.weights());
        let [rows, columns] = weights.map(<[f64]>::len);
        if self.size == 1 || rows < self.size || rows.saturating_mul(columns) < MIN_SHARED_PAIRS {
            return None;
        }
        let (own, table, cost, order) = match geometry {
            Geometry::Clouds { points: [x, y], cost } => (
                x.clone(),
                WireMatrix::F64(y.ncols(), y.as_slice().to_vec()),
                Some(cost.to_string()),
                spatial_order(x),
            ),
            Geometry::Dense(costs) => (costs.clone(), WireMatrix::default(), None, (0..rows).collect()),
        };
        let (id, [a, b]) = (self.uploads.fetch_add(1, Ordering::Relaxed), weights.map(<[f64]>::to_vec));
        let shares = Arc::new((0..self.size).map(|rank| share(&order, rank, self.size)).collect());
        let distributed = Distributed {
            commands: self.commands.clone(),
            id,
            shares,

            lens: [rows, columns],
            meter: meter.clone(),
        };
        let reply = distributed.ask(Common { vector: b, table }, move |rows| {
            let (table, weights) = (WireMatrix::of(&own, rows), select(&a, rows));
            RankRequest::Upload(
                id,
                GeometryMessage { rows: rows.to_vec(), table, cost: cost.clone(), weights, accuracy },
            )
        });
        Some(reply.map(|reply| {
            let profile = DeviceProfile { roundoff: reply.roundoff, rate: reply.rate, ..alone.profile };
            Uploaded {
                operators: Arc::new(distributed),
                strategy: Strategy { paths: reply.allowed, profile, ..alone },
            }
        }))
    }
}

fn select(values: &[f64], rows: &[usize]) -> Vec<f64> {
    rows.iter().map(|&i| values[i]).collect()
}

/// A table with a row for each point of `side`, as what is broadcast and what goes to the rank of some rows.
fn deal(side: Side, table: Matrix) -> (WireMatrix, impl Fn(&[usize]) -> WireMatrix + Send + 'static) {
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

impl Distributed {
    /// `request` gives that of the rank with some rows.
    fn ask(
        &self,
        common: Common,
        request: impl Fn(&[usize]) -> RankRequest + Send + 'static,
    ) -> Result<Reply> {
        let ((sender, replies), shares) = (mpsc::channel(), self.shares.clone());
        let request = Box::new(move |rank: usize| request(&shares[rank]));
        drop(self.commands.send(Some(LeaderCommand { common, request, reply: Some(sender) })));
        let reply = replies
            .recv()
            .map_err(|_| Error::Rank("the ranks have parted; use the plan within `mpi::run`".into()))?;

        for &(processor, pairs) in &reply.pairs {
            self.meter.record(
                processor,
                self.lens,
                "one MPI rank's share of a pass or an upload",
                pairs as usize,
            );
        }
        self.meter.add(&Tally { waits: reply.waits, paths: reply.taken, ..Tally::default() });
        reply.error.clone().map_or(Ok(reply), |message| Err(Error::Rank(message)))
    }

    /// For requests with no reply, which do not matter once the ranks have ended. `request` takes the geometry's id.
    fn send(&self, request: impl Fn(u64) -> RankRequest + Send + 'static) {
        let id = self.id;
        drop(self.commands.send(Some(LeaderCommand {
            common: Common::default(),
            request: Box::new(move |_| request(id)),
            reply: None,
        })));
    }

    fn pass(
        &self,
        pass: Pass,
        table: WireMatrix,
        operator: impl Fn(&[usize]) -> Operator + Send + 'static,
    ) -> Result<Reply> {
        let (Pass { side, epsilon, truncation_tolerance, .. }, id) = (pass, self.id);
        let (vector, dealt) =
            if side == Side::A { (pass.bias.to_vec(), None) } else { (Vec::new(), Some(pass.bias.to_vec())) };
        self.ask(Common { vector, table }, move |rows| {
            let bias = dealt.as_ref().map_or_else(Vec::new, |bias| select(bias, rows));
            RankRequest::Pass { id, side, epsilon, bias, truncation_tolerance, operator: operator(rows) }
        })
    }
}

/// A reduction's numbers, row after row: at b's rows the means if it has any, and else the softmin.
fn numbers(Reply { rows: (rows, values), columns, .. }: Reply) -> Vec<f64> {
    match columns {
        Some(columns) if columns.means.is_empty() => columns.softmin,
        Some(columns) => columns.means,
        None => Matrix::new(rows.len(), values.len() / rows.len(), values).scatter_rows(&rows).into_vec(),
    }
}

impl Drop for Distributed {
    fn drop(&mut self) {
        self.send(RankRequest::Free);
    }
}

impl Operators for Distributed {
    fn softmin_with(
        &self,
        pass: Pass,
        PassHint { remaining_passes, update, wants_sample }: PassHint,
    ) -> Result<Softmin> {
        let update = update.cloned();
        let reply = self.pass(pass, WireMatrix::default(), move |rows| Operator::Softmin {
            remaining_passes,
            update: update.as_ref().map(|update| update.select(rows)),
            wants_sample,
        })?;
        Ok(Softmin { is_sampled: reply.is_sampled, values: numbers(reply) })
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.pass(pass, WireMatrix::default(), |_| Operator::MeanCost).map(numbers)
    }

    fn average(&self, pass: Pass, Features { count, value, sloped }: Features) -> Result<Matrix> {
        let (common, own) = deal(pass.side.other(), Matrix::from_fn(pass.bias.len(), count, value));
        let reply = self.pass(pass, common, move |rows| Operator::Average(own(rows), sloped))?;
        Ok(WireMatrix::F64(count, numbers(reply)).into_matrix())
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.pass(pass, WireMatrix::default(), move |_| Operator::Best(k))?
            .entries
            .into_iter()
            .try_for_each(sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let (common, own) = deal(pass.side, Matrix::new(floors.len(), 1, floors.to_vec()));
        self.pass(pass, common, move |rows| Operator::Entries(own(rows)))?
            .entries
            .into_iter()
            .try_for_each(sink)
    }

    fn release(&self) {
        self.send(RankRequest::Release);
    }
}

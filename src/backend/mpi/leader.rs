//! The operators that the solver on rank 0 sees.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use super::message::{Operator, Reply, Request, Table, Upload};
use crate::backend::Ranks;
use crate::error::{Error, Result};
use crate::model::{Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::ops::{Accuracy, Features, Operators, Pass, PassForecast, Sink};

/// A pass of fewer pairs takes less time than a message.
const MIN_PAIRS: usize = 1 << 14;

/// What the solver asks of the thread that talks to the other ranks.
pub(super) struct Command {
    pub request: Request,
    pub reply: Option<mpsc::Sender<Reply>>,
}

/// `None` ends the stream.
type Commands = mpsc::Sender<Option<Command>>;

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
    roundoff: f64,
    truncates: bool,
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
        geometry: &Geometry,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
    ) -> Option<Result<Arc<dyn Operators>>> {
        let [rows, columns] = weights.map(<[f64]>::len);
        if self.size == 1 || rows < self.size || rows.saturating_mul(columns) < MIN_PAIRS {
            return None;
        }
        let (tables, cost, order) = match geometry {
            Geometry::Clouds { points, cost } => {
                (points.iter().map(Table::of).collect(), Some(cost.to_string()), spatial_order(&points[0]))
            }
            Geometry::Dense(costs) => (vec![Table::of(costs)], None, (0..rows).collect()),
        };
        let upload = Upload { tables, cost, weights: weights.map(<[f64]>::to_vec), order, accuracy };
        let id = self.uploads.fetch_add(1, Ordering::Relaxed);
        let mut distributed =
            Distributed { commands: self.commands.clone(), id, roundoff: 0.0, truncates: false };
        Some(distributed.request_reply(Request::Upload(id, upload)).map(|reply| {
            (distributed.roundoff, distributed.truncates) = (reply.roundoff, reply.truncates);
            Arc::new(distributed) as Arc<dyn Operators>
        }))
    }
}

impl Distributed {
    fn request_reply(&self, request: Request) -> Result<Reply> {
        let (sender, replies) = mpsc::channel();
        drop(self.commands.send(Some(Command { request, reply: Some(sender) })));
        let reply = replies
            .recv()
            .map_err(|_| Error::Rank("the ranks have parted; use the plan within `mpi::run`".into()))?;
        reply.error.clone().map_or(Ok(reply), |message| Err(Error::Rank(message)))
    }

    /// For requests with no reply, which do not matter once the ranks have ended.
    fn send(&self, request: Request) {
        drop(self.commands.send(Some(Command { request, reply: None })));
    }

    fn pass(
        &self,
        Pass { side, epsilon, bias, truncation_tolerance }: Pass,
        operator: Operator,
    ) -> Result<Reply> {
        self.request_reply(Request::Pass {
            id: self.id,
            side,
            epsilon,
            bias: bias.to_vec(),
            truncation_tolerance,
            operator,
        })
    }

    /// The operator's numbers, row after row.
    fn reduce(&self, pass: Pass, operator: Operator) -> Result<Vec<f64>> {
        let is_softmin = matches!(operator, Operator::Softmin);
        let Reply { rows: (rows, values), columns, .. } = self.pass(pass, operator)?;
        Ok(match columns.filter(|_| pass.side == Side::B) {
            Some(columns) if is_softmin => columns.softmin,
            Some(columns) => columns.means,
            None => Matrix::new(rows.len(), values.len() / rows.len(), values).scatter_rows(&rows).into_vec(),
        })
    }
}

impl Drop for Distributed {
    fn drop(&mut self) {
        self.send(Request::Free(self.id));
    }
}

impl Operators for Distributed {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        self.reduce(pass, Operator::Softmin)
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.reduce(pass, Operator::MeanCost)
    }

    fn average(&self, pass: Pass, Features { count, value, sloped }: Features) -> Result<Matrix> {
        let features = Table(count, Matrix::from_fn(pass.bias.len(), count, value).into_vec());
        Ok(Table(count, self.reduce(pass, Operator::Average(features, sloped))?).into_matrix())
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.pass(pass, Operator::Best(k))?.entries.into_iter().try_for_each(sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.pass(pass, Operator::Entries(floors.to_vec()))?.entries.into_iter().try_for_each(sink)
    }

    fn roundoff(&self) -> f64 {
        self.roundoff
    }

    fn truncates(&self) -> bool {
        self.truncates
    }

    fn forecast(&self, forecast: PassForecast) {
        self.send(Request::Forecast(self.id, forecast));
    }
}

//! The operators that the solver on rank 0 sees.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use super::message::{Operator, Reply, Request, Table, Upload};
use crate::backend::device::Team;
use crate::backend::{Demands, Features, Operators, Outlook, Pass, Sink};
use crate::error::{Error, Result};
use crate::model::partition::spatial_order;
use crate::model::{Geometry, Matrix, Side};

/// A smaller pass takes less time than a message.
const FEWEST_PAIRS: usize = 1 << 14;

/// What the solver asks of the thread that talks to the other ranks.
pub(super) struct Order {
    pub request: Request,
    pub reply: Option<mpsc::Sender<Reply>>,
}

/// `None` is the last.
type Orders = mpsc::Sender<Option<Order>>;

/// Ends the orders when the solver's thread ends, however it does.
pub(super) struct Farewell(pub Orders);

impl Drop for Farewell {
    fn drop(&mut self) {
        drop(self.0.send(None));
    }
}

pub(super) struct Leader {
    orders: Orders,
    size: usize,
    uploads: AtomicU64,
    pub gpu_failure: OnceLock<Error>,
}

/// A geometry that the ranks hold between them.
struct Shared {
    orders: Orders,
    id: u64,
    roundoff: f64,
    takes_shortcuts: bool,
}

impl Leader {
    pub fn new(orders: Orders, size: usize) -> Self {
        Self { orders, size, uploads: AtomicU64::new(0), gpu_failure: OnceLock::new() }
    }
}

impl Team for Leader {
    fn gpu_failure(&self) -> Option<&Error> {
        self.gpu_failure.get()
    }

    fn upload(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        demands: Demands,
    ) -> Option<Result<Arc<dyn Operators>>> {
        let [rows, columns] = weights.map(<[f64]>::len);
        if self.size == 1 || rows < self.size || rows.saturating_mul(columns) < FEWEST_PAIRS {
            return None;
        }
        let (tables, cost, order) = match geometry {
            Geometry::Clouds { points, cost } => {
                (points.iter().map(Table::of).collect(), Some(cost.to_string()), spatial_order(&points[0]))
            }
            Geometry::Dense(costs) => (vec![Table::of(costs)], None, (0..rows).collect()),
        };
        let upload = Upload { tables, cost, weights: weights.map(<[f64]>::to_vec), order, demands };
        let id = self.uploads.fetch_add(1, Ordering::Relaxed);
        let mut shared = Shared { orders: self.orders.clone(), id, roundoff: 0.0, takes_shortcuts: false };
        Some(shared.ask(Request::Upload(id, upload)).map(|reply| {
            (shared.roundoff, shared.takes_shortcuts) = (reply.roundoff, reply.takes_shortcuts);
            Arc::new(shared) as Arc<dyn Operators>
        }))
    }
}

impl Shared {
    fn ask(&self, request: Request) -> Result<Reply> {
        let (sender, replies) = mpsc::channel();
        drop(self.orders.send(Some(Order { request, reply: Some(sender) })));
        let reply = replies
            .recv()
            .map_err(|_| Error::Rank("the ranks have parted; use the plan within `mpi::run`".into()))?;
        reply.error.clone().map_or(Ok(reply), |message| Err(Error::Rank(message)))
    }

    /// Nobody needs to hear it once the ranks have parted.
    fn tell(&self, request: Request) {
        drop(self.orders.send(Some(Order { request, reply: None })));
    }

    fn pass(&self, Pass { side, epsilon, bias, slack }: Pass, operator: Operator) -> Result<Reply> {
        self.ask(Request::Pass { id: self.id, side, epsilon, bias: bias.to_vec(), slack, operator })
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

impl Drop for Shared {
    fn drop(&mut self) {
        self.tell(Request::Forget(self.id));
    }
}

impl Operators for Shared {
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

    fn takes_shortcuts(&self) -> bool {
        self.takes_shortcuts
    }

    fn expect(&self, outlook: Outlook) {
        self.tell(Request::Expect(self.id, outlook));
    }
}

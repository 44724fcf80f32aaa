//! One rank's part of each pass.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::message::{Columns, Operator, Reply, Request, Table, Upload, share};
use crate::backend::{Device, Entry, Features, Operators, Pass};
use crate::error::{Error, Result};
use crate::model::{Geometry, Matrix, Side};

/// They are all held until the pass ends: 1.5 GiB.
const MOST_ENTRIES: usize = 1 << 26;

pub(super) struct Worker {
    pub device: Device,
    rank: usize,
    size: usize,
    /// The solver may block every thread of the global pool while it waits for a pass.
    pool: rayon::ThreadPool,
    shares: HashMap<u64, Share>,
}

/// Some rows of a, against all of b.
struct Share {
    rows: Vec<usize>,
    operators: Arc<dyn Operators>,
}

impl Worker {
    pub fn new(device: Device, rank: usize, size: usize) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads()).build();
        let pool = pool.map_err(|error| Error::Rank(format!("cannot start its threads: {error}")))?;
        Ok(Self { device, rank, size, pool, shares: HashMap::new() })
    }

    pub fn answer(&mut self, request: Request) -> Reply {
        let Self { device, rank, size, pool, shares } = self;
        let answer = || {
            match request {
                Request::Upload(id, upload) => {
                    let operators = &shares
                        .entry(id)
                        .insert_entry(Share::new(device, upload, *rank, *size)?)
                        .into_mut()
                        .operators;
                    return Ok(Reply {
                        roundoff: operators.roundoff(),
                        takes_shortcuts: operators.takes_shortcuts(),
                        ..Reply::default()
                    });
                }
                Request::Pass { id, side, epsilon, bias, slack, operator } => {
                    return shares[&id].run(Pass { side, epsilon, bias: &bias, slack }, operator);
                }
                Request::Expect(id, outlook) => shares[&id].operators.expect(outlook),
                Request::Forget(id) => drop(shares.remove(&id)),
                Request::End(_) => {}
            }
            Ok(Reply::default())
        };
        // A rank that unwound alone would leave the others waiting.
        let result = catch_unwind(AssertUnwindSafe(|| pool.install(answer)));
        let gpu_failure = device.gpu_failure().map(|error| format!("rank {rank}: {error}"));
        Reply {
            gpu_failure,
            ..Reply::of(*rank, result.unwrap_or_else(|_| Err(Error::Rank("it panicked".into()))))
        }
    }
}

impl Share {
    fn new(
        device: &Device,
        Upload { tables, cost, weights, order, demands }: Upload,
        rank: usize,
        size: usize,
    ) -> Result<Self> {
        let (rows, tables): (_, Vec<Matrix>) =
            (share(&order, rank, size), tables.into_iter().map(Table::into_matrix).collect());
        let own = tables[0].select_rows(&rows);
        let geometry = match cost {
            Some(cost) => Geometry::Clouds { points: [own, tables[1].clone()], cost: cost.parse()? },
            None => Geometry::Dense(own),
        };
        let own: Vec<f64> = rows.iter().map(|&i| weights[Side::A][i]).collect();
        Ok(Self { operators: device.upload(&geometry, [&own, &weights[Side::B]], demands)?, rows })
    }

    fn run(&self, whole: Pass, operator: Operator) -> Result<Reply> {
        let (operators, side, mut reply) = (&*self.operators, whole.side, Reply::default());
        // The whole problem's number for a point of this share.
        let number = |of: Side, i: usize| if of == Side::A { self.rows[i] } else { i };
        let own = |of: Side, values: &[f64]| {
            if of == Side::A { self.rows.iter().map(|&i| values[i]).collect() } else { values.to_vec() }
        };
        let pass = Pass { bias: &own(side.other(), whole.bias), ..whole };
        let sink = &mut |entry: Entry| {
            if reply.entries.len() == MOST_ENTRIES {
                return Err(Error::TooLarge(format!(
                    "a rank sends at most {MOST_ENTRIES} entries of a plan; ask for fewer"
                )));
            }
            reply.entries.push(Entry {
                row: number(side, entry.row),
                column: number(side.other(), entry.column),
                ..entry
            });
            Ok(())
        };
        let means = match operator {
            Operator::Best(k) => return operators.best(pass, k, sink).map(|()| reply),
            Operator::Entries(floors) => {
                return operators.entries(pass, &own(side, &floors), sink).map(|()| reply);
            }
            Operator::Softmin => None,
            Operator::MeanCost => Some(operators.mean_cost(pass)?),
            Operator::Average(Table(count, values), sloped) => {
                let value = &|j, k| values[number(side.other(), j) * count + k];
                Some(operators.average(pass, Features { count, value, sloped })?.into_vec())
            }
        };
        match side {
            Side::A => reply.rows = (self.rows.clone(), means.map_or_else(|| operators.softmin(pass), Ok)?),
            Side::B => {
                reply.columns = Some(Columns {
                    epsilon: pass.epsilon,
                    softmin: operators.softmin(pass)?,
                    means: means.unwrap_or_default(),
                });
            }
        }
        Ok(reply)
    }
}

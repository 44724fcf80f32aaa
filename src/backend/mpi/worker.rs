//! One rank's part of each pass.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::LocalDevice;
use super::message::{ColumnPartials, Common, GeometryMessage, Operator, RankRequest, Reply, WireMatrix};
use crate::error::{Error, Result};
use crate::model::{Geometry, Side};
use crate::ops::meter::Tally;
use crate::ops::{Entry, Features, Meter, Pass, PassHint, Prepared, Uploaded};
use crate::strategy::Strategy;

/// The most entries of a plan that a rank sends. It holds them all until the pass ends, in 1.5 GiB.
const MAX_ENTRIES: usize = 1 << 26;

pub(super) struct Worker<D> {
    pub device: D,
    rank: usize,
    /// The solver may block every thread of the global pool while it waits for a pass.
    pool: rayon::ThreadPool,
    shares: HashMap<u64, Share>,
    /// Records this rank's work, which each reply takes to rank 0.
    meter: Meter,
}

/// Some rows of a, against all of b.
struct Share {
    rows: Vec<usize>,
    operators: Uploaded,
}

impl<D: LocalDevice> Worker<D> {
    pub fn new(device: D, rank: usize) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads()).build();
        let pool = pool.map_err(|error| Error::Rank(format!("cannot start its threads: {error}")))?;
        Ok(Self { device, rank, pool, shares: HashMap::new(), meter: Meter::start() })
    }

    pub fn answer(&mut self, request: RankRequest, common: Common) -> Reply {
        let Self { device, rank, pool, shares, meter } = self;
        let answer = || {
            match request {
                RankRequest::Upload(id, upload) => {
                    let share = Share::new(&device.with_meter(meter), upload, common)?;
                    let Strategy { profile, paths, .. } = share.operators.strategy;
                    shares.insert(id, share);
                    return Ok(Reply {
                        roundoff: profile.roundoff,
                        rate: profile.rate,
                        allowed: paths,
                        ..Reply::default()
                    });
                }
                RankRequest::Pass { id, side, epsilon, bias, truncation_tolerance, operator } => {
                    let bias = side.pick(&common.vector, &bias);
                    return shares[&id].run(
                        Pass { side, epsilon, bias, truncation_tolerance },
                        operator,
                        common.table,
                    );
                }
                RankRequest::Release(id) => shares[&id].operators.release(),
                RankRequest::Free(id) => drop(shares.remove(&id)),
                RankRequest::End(_) => {}
            }
            Ok(Reply::default())
        };
        // A rank that unwound alone would leave the others waiting.
        let result = catch_unwind(AssertUnwindSafe(|| pool.install(answer)));
        let gpu_failure = device.gpu_failure().map(|error| format!("rank {rank}: {error}"));
        let Tally { steps, waits, paths, .. } = meter.take();
        Reply {
            gpu_failure,
            pairs: steps.iter().map(|total| (total.step.processor, total.pairs)).collect(),
            waits,
            taken: paths,
            ..Reply::of(*rank, result.unwrap_or_else(|_| Err(Error::Rank("it panicked".into()))))
        }
    }
}

impl Share {
    fn new(device: &impl LocalDevice, upload: GeometryMessage, common: Common) -> Result<Self> {
        let GeometryMessage { rows, table, cost, weights, accuracy } = upload;
        let geometry = match cost {
            Some(cost) => Geometry::Clouds {
                points: [table, common.table].map(WireMatrix::into_matrix),
                cost: cost.parse()?,
            },
            None => Geometry::Dense(table.into_matrix()),
        };
        Ok(Self {
            operators: device.upload(&Prepared::new(geometry, [&weights, &common.vector]), accuracy)?,
            rows,
        })
    }

    /// `common` is the operator's table if that is of b's points.
    fn run(&self, pass: Pass, operator: Operator, common: WireMatrix) -> Result<Reply> {
        let (operators, side, mut reply) = (&*self.operators, pass.side, Reply::default());
        // The whole problem's number for a point of this share.
        let number = |of: Side, i: usize| if of == Side::A { self.rows[i] } else { i };
        let sink = &mut |entry: Entry| {
            if reply.entries.len() == MAX_ENTRIES {
                return Err(Error::TooLarge(format!(
                    "a rank sends at most {MAX_ENTRIES} entries of a plan; ask for fewer"
                )));
            }
            reply.entries.push(Entry {
                row: number(side, entry.row),
                column: number(side.other(), entry.column),
                ..entry
            });
            Ok(())
        };
        let mut softmin = None;
        let means = match operator {
            Operator::Best(k) => return operators.best(pass, k, sink).map(|()| reply),
            Operator::Entries(own) => {
                return operators
                    .entries(pass, side.pick(own, common).into_matrix().as_slice(), sink)
                    .map(|()| reply);
            }
            Operator::Softmin { remaining_passes, update, wants_sample } => {
                let found = operators.softmin_with(
                    pass,
                    PassHint { remaining_passes, update: update.as_ref(), wants_sample },
                )?;
                (softmin, reply.is_sampled) = (Some(found.values), found.is_sampled);
                Vec::new()
            }
            Operator::MeanCost => operators.mean_cost(pass)?,
            Operator::Average(own, sloped) => {
                let features = side.pick(common, own).into_matrix();
                let (count, value) = (features.ncols(), &|j, k| features[(j, k)]);
                operators.average(pass, Features { count, value, sloped })?.into_vec()
            }
        };
        match side {
            Side::A => reply.rows = (self.rows.clone(), softmin.unwrap_or(means)),
            // Means are merged by each rank's share of a row's mass, which its softmin gives.
            Side::B => {
                let softmin = softmin.map_or_else(|| operators.softmin(pass), Ok)?;
                reply.columns = Some(ColumnPartials { epsilon: pass.epsilon, softmin, means });
            }
        }
        Ok(reply)
    }
}

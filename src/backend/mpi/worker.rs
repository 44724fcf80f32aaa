//! The part of the MPI backend that runs on every rank, including rank 0: it holds the rank's points of a and
//! computes their part of each pass.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::LocalDevice;
use super::message::{
    ColumnPartials, GeometryMessage, RankBroadcast, RankOperator, RankRequest, Reply, WireMatrix,
};
use crate::error::{Error, Result};
use crate::model::{Geometry, Side};
use crate::ops::meter::Tally;
use crate::ops::{Entry, Features, Meter, Pass, PassHint, Prepared, Uploaded};
use crate::strategy::Strategy;

/// The most entries of a plan that one MPI rank may return from a pass. The rank buffers them all until the
/// pass ends, which takes 1.5 GiB at this limit.
const MAX_ENTRIES: usize = 1 << 26;

/// One MPI rank's device and its parts of the uploaded geometries, from which it answers rank 0's requests.
pub(super) struct Worker<D> {
    pub device: D,
    rank: usize,
    /// A separate thread pool for this rank's passes, because the solver may block every thread of rayon's
    /// global pool while it waits for a pass.
    pool: rayon::ThreadPool,
    /// This rank's part of each uploaded geometry, keyed by the geometry's id.
    geometries: HashMap<u64, RankGeometry>,
    /// Counts this MPI rank's passes and pairs for the work report. Each reply drains the counts and carries
    /// them to rank 0.
    meter: Meter,
}

/// One rank's part of a geometry: its own points of a against all the points of b.
struct RankGeometry {
    /// The indices of this rank's points of a in the whole problem.
    rows: Vec<usize>,
    operators: Uploaded,
}

impl<D: LocalDevice> Worker<D> {
    pub fn new(device: D, rank: usize) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads()).build();
        let pool = pool.map_err(|error| {
            Error::Rank(format!("cannot start its threads: {error}; set RAYON_NUM_THREADS to a lower number"))
        })?;
        Ok(Self { device, rank, pool, geometries: HashMap::new(), meter: Meter::start() })
    }

    /// Carries out one `request` from MPI rank 0, with the broadcast data about b's points in `common`. An
    /// error or a panic is reported in the reply.
    pub fn answer(&mut self, request: RankRequest, common: RankBroadcast) -> Reply {
        let Self { device, rank, pool, geometries, meter } = self;
        let answer = || {
            match request {
                RankRequest::Upload(id, upload) => {
                    let geometry = RankGeometry::new(&device.with_meter(meter), upload, common)?;
                    let Strategy { profile, paths, .. } = geometry.operators.strategy;
                    geometries.insert(id, geometry);
                    return Ok(Reply {
                        roundoff: profile.roundoff,
                        rate: profile.rate,
                        allowed_paths: paths,
                        ..Reply::default()
                    });
                }
                RankRequest::Pass { id, side, epsilon, bias, truncation_tolerance, operator } => {
                    let bias = side.pick(&common.vector, &bias);
                    return geometries[&id].run(
                        Pass { side, epsilon, bias, truncation_tolerance },
                        operator,
                        common.table,
                    );
                }
                RankRequest::Release(id) => geometries[&id].operators.release(),
                RankRequest::Free(id) => drop(geometries.remove(&id)),
                RankRequest::End(_) => {}
            }
            Ok(Reply::default())
        };
        // A panic is caught and sent as an error, because the other ranks would otherwise wait for this one
        // forever.
        let result = catch_unwind(AssertUnwindSafe(|| pool.install(answer)));
        let gpu_failure = device.gpu_failure().map(|error| format!("rank {rank}: {error}"));
        let Tally { steps, waits, paths, .. } = meter.take();
        Reply {
            gpu_failure,
            pairs: steps.iter().map(|total| (total.step.processor, total.pairs)).collect(),
            waits,
            taken_paths: paths,
            ..Reply::of(*rank, result.unwrap_or_else(|_| Err(Error::Rank("it panicked".into()))))
        }
    }
}

impl RankGeometry {
    fn new(device: &impl LocalDevice, upload: GeometryMessage, common: RankBroadcast) -> Result<Self> {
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

    /// Computes `operator` on this rank's part of the geometry. `common` holds the operator's features or
    /// thresholds if those are indexed by the points of b.
    fn run(&self, pass: Pass, operator: RankOperator, common: WireMatrix) -> Result<Reply> {
        let (operators, side, mut reply) = (&*self.operators, pass.side, Reply::default());
        // Maps the local index of a point of side `of` to its index in the whole problem.
        let global_index = |of: Side, i: usize| if of == Side::A { self.rows[i] } else { i };
        let sink = &mut |entry: Entry| {
            if reply.entries.len() == MAX_ENTRIES {
                return Err(Error::TooLarge(format!(
                    "an MPI rank sends at most {MAX_ENTRIES} entries of a plan; ask for fewer, with a higher \
                     threshold or a smaller k, or run without MPI"
                )));
            }
            reply.entries.push(Entry {
                row: global_index(side, entry.row),
                column: global_index(side.other(), entry.column),
                ..entry
            });
            Ok(())
        };
        let mut softmin = None;
        let means = match operator {
            RankOperator::Best(k) => return operators.best(pass, k, sink).map(|()| reply),
            RankOperator::Entries(own) => {
                return operators
                    .entries(pass, side.pick(own, common).into_matrix().as_slice(), sink)
                    .map(|()| reply);
            }
            RankOperator::Softmin { remaining_passes, update, wants_sample } => {
                let found = operators.softmin_with(
                    pass,
                    PassHint { remaining_passes, update: update.as_ref(), wants_sample },
                )?;
                (softmin, reply.is_sampled) = (Some(found.values), found.is_sampled);
                Vec::new()
            }
            RankOperator::MeanCost => operators.mean_cost(pass)?,
            RankOperator::Average(own, sloped) => {
                let features = side.pick(common, own).into_matrix();
                let (count, value) = (features.ncols(), &|j, k| features[(j, k)]);
                operators.average(pass, Features { count, value, sloped })?.into_vec()
            }
        };
        match side {
            Side::A => reply.rows = (self.rows.clone(), softmin.unwrap_or(means)),
            // The partial softmin is always sent, because it gives this rank's fraction of each row's mass,
            // by which the ranks' means are weighted when they are merged.
            Side::B => {
                let softmin = softmin.map_or_else(|| operators.softmin(pass), Ok)?;
                reply.columns = Some(ColumnPartials { epsilon: pass.epsilon, softmin, means });
            }
        }
        Ok(reply)
    }
}

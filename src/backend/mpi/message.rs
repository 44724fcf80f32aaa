//! The requests that rank 0 sends to the MPI ranks, their replies, and how rows are divided among the ranks.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::ops::adapters::merge_rows;
use crate::ops::{Accuracy, AffineUpdate, Entry, Processor};
use crate::strategy::Paths;

/// The most consecutive rows (one run) that are assigned to an MPI rank at a time. Longer runs keep
/// neighbouring points together, which truncation needs, and shorter ones balance the load.
const MAX_RUN_ROWS: usize = 64;
/// The fewest runs of consecutive rows that each MPI rank should get. If there are few rows, the runs are
/// shortened to reach this number.
const MIN_RUNS_PER_RANK: usize = 4;

/// A request from MPI rank 0 to one rank. Data that is indexed by the points of a covers only that rank's
/// points.
#[derive(Serialize, Deserialize)]
pub(super) enum RankRequest {
    /// Creates the rank's part of a geometry, under the given id.
    Upload(u64, GeometryMessage),
    /// Runs one pass on the geometry `id`, with the points of `side` as rows.
    Pass {
        id: u64,
        side: Side,
        epsilon: f64,
        /// For a pass on side b, the bias of this rank's points of a. Empty for a pass on side a, whose bias
        /// is in the [`RankBroadcast`].
        bias: Vec<f64>,
        truncation_tolerance: f64,
        operator: RankOperator,
    },
    /// Frees the stored kernel of the geometry with this id, and keeps the geometry.
    Release(u64),
    /// Drops the geometry with this id.
    Free(u64),
    /// Tells the rank to stop serving requests. Holds the error message if rank 0's work failed.
    End(Option<String>),
}

/// The part of an MPI request that is indexed by the points of b. It is the same for every rank, so it is
/// broadcast.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct RankBroadcast {
    /// One number per point of b: the weights for an upload, or the bias for a pass on side a. Otherwise
    /// empty.
    pub vector: Vec<f64>,
    /// One row per point of b: the coordinates for an upload, the features to average for a pass on side a,
    /// or the score thresholds for listing entries in a pass on side b. Empty if the request needs none of
    /// these.
    pub table: WireMatrix,
}

/// One rank's points of a, as sent to it when a geometry is uploaded.
#[derive(Serialize, Deserialize)]
pub(super) struct GeometryMessage {
    /// The indices of this rank's points of a in the whole problem.
    pub rows: Vec<usize>,
    /// The coordinates of this rank's points of a, or, if `cost` is `None`, their rows of the cost matrix.
    pub table: WireMatrix,
    /// The cost function of point clouds, in the text form that `Cost` parses, or `None` for a cost matrix.
    pub cost: Option<String>,
    pub weights: Vec<f64>,
    pub accuracy: Accuracy,
}

/// A matrix in a form that can be sent between ranks: its number of columns and its row-major values.
#[derive(Serialize, Deserialize)]
pub(super) enum WireMatrix {
    F32(usize, Vec<f32>),
    F64(usize, Vec<f64>),
}

/// The operator that a pass computes, with its arguments. A matrix argument (features or thresholds) that is
/// indexed by the points of b is empty here, and is sent in the [`RankBroadcast`] instead.
#[derive(Serialize, Deserialize)]
pub(super) enum RankOperator {
    /// Computes each row's softmin. The fields are the solver's forecast of the passes to come, as in
    /// [`PassHint`](crate::ops::PassHint).
    Softmin {
        remaining_passes: usize,
        update: Option<AffineUpdate>,
        wants_sample: bool,
    },
    MeanCost,
    /// Averages the columns' features along each row of the plan. Holds the features, and whether each pair
    /// is also weighted by its cost's derivative ([`sloped`](crate::ops::Features::sloped)).
    Average(WireMatrix, bool),
    /// Lists this many highest-scoring entries of each row.
    Best(usize),
    /// Lists the entries whose score exceeds their row's threshold. Holds the thresholds, as one column.
    Entries(WireMatrix),
}

/// One rank's reply to a request, or the merged replies of several ranks. Points are indexed as in the whole
/// problem.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Reply {
    /// If any MPI rank that this reply covers failed, the error message of one such rank, prefixed with its
    /// number.
    pub error: Option<String>,
    /// The message of the error that made an MPI rank covered by this reply fall back from its GPU to its
    /// CPU, if any has.
    pub gpu_failure: Option<String>,
    /// In a reply to a geometry's upload, the largest unit roundoff of the replying MPI ranks' kernels.
    pub roundoff: f64,
    /// In a reply to a geometry's upload, the total speed of the replying MPI ranks, in multiply-adds per
    /// second.
    pub rate: f64,
    /// In a reply to a geometry's upload, the optional optimisations (such as storing the kernel) that at
    /// least one of the replying MPI ranks may use.
    pub allowed_paths: Paths,
    /// In a reply to a softmin, whether all the replying MPI ranks can compute an approximate (inexact)
    /// softmin cheaply, as from a sampled kernel.
    pub is_sampled: bool,
    /// For a softmin or mean on side a, the indices of the replying MPI ranks' points of a, and the results
    /// for those points, row-major in the same order.
    pub rows: (Vec<usize>, Vec<f64>),
    /// For a softmin or mean on side b, the partial results over only the replying MPI ranks' points of a.
    /// Otherwise `None`.
    pub columns: Option<ColumnPartials>,
    pub entries: Vec<Entry>,
    /// The number of pairs that the replying MPI ranks visited in each step of their work, with the processor
    /// that ran it.
    pub pairs: Vec<(Processor, u64)>,
    /// The number of times that the replying MPI ranks waited for a GPU.
    pub waits: u64,
    /// The optional optimisations (such as storing the kernel) that at least one of the replying MPI ranks
    /// used, for the work report.
    pub taken_paths: Paths,
}

/// The partial result of a reduction on side b, over only the points of a that some of the ranks hold.
#[derive(Serialize, Deserialize)]
pub(super) struct ColumnPartials {
    pub epsilon: f64,
    /// The softmin of each point of b over only some MPI ranks' points of a, in cost units.
    pub softmin: Vec<f64>,
    /// The mean cost or mean features of each point of b over only some MPI ranks' points of a, row-major.
    /// Empty for a plain softmin.
    pub means: Vec<f64>,
}

/// Returns the points of a that belong to the MPI `rank`. `order` lists them all, in spatial order for a
/// cloud. It is cut into short runs that are assigned round-robin, so that every rank covers every region of
/// space and has about the same work.
pub(super) fn rows_of_rank(order: &[usize], rank: usize, rank_count: usize) -> Vec<usize> {
    order
        .chunks((order.len() / (MIN_RUNS_PER_RANK * rank_count)).clamp(1, MAX_RUN_ROWS))
        .skip(rank)
        .step_by(rank_count)
        .flatten()
        .copied()
        .collect()
}

impl Default for WireMatrix {
    fn default() -> Self {
        Self::F64(1, Vec::new())
    }
}

impl WireMatrix {
    /// Copies the given `rows` of `matrix`, keeping its precision (f32 or f64).
    pub fn of(matrix: &Matrix, rows: &[usize]) -> Self {
        let width = matrix.ncols();
        match matrix.as_f32() {
            Some(values) => {
                Self::F32(width, rows.iter().flat_map(|&i| &values[i * width..][..width]).copied().collect())
            }
            None => Self::F64(width, matrix.select_rows(rows).into_vec()),
        }
    }

    pub fn into_matrix(self) -> Matrix {
        match self {
            Self::F32(width, values) => Matrix::of_f32(values.len() / width, width, values),
            Self::F64(width, values) => Matrix::new(values.len() / width, width, values),
        }
    }
}

impl Reply {
    /// Returns the reply in `result`, or for an error a reply that carries its message, prefixed with `rank`.
    pub fn of(rank: usize, result: Result<Reply>) -> Self {
        result
            .unwrap_or_else(|error| Self { error: Some(format!("rank {rank}: {error}")), ..Self::default() })
    }

    /// Combines the reply of other ranks with this one. Rows and entries are concatenated, counters are
    /// added, and the partial softmins of b's points are combined by log-sum-exp.
    pub fn merge(&mut self, other: Reply) {
        self.error = self.error.take().or(other.error);
        self.gpu_failure = self.gpu_failure.take().or(other.gpu_failure);
        self.roundoff = self.roundoff.max(other.roundoff);
        self.rate += other.rate;
        self.allowed_paths = self.allowed_paths.union(other.allowed_paths);
        self.is_sampled &= other.is_sampled;
        self.taken_paths = self.taken_paths.union(other.taken_paths);
        self.rows.0.extend(other.rows.0);
        self.rows.1.extend(other.rows.1);
        self.entries.extend(other.entries);
        self.pairs.extend(other.pairs);
        self.waits += other.waits;
        match (&mut self.columns, other.columns) {
            (Some(own), Some(other)) => {
                let width = own.means.len() / own.softmin.len();
                for (j, softmin) in own.softmin.iter_mut().enumerate() {
                    let at = j * width..(j + 1) * width;
                    merge_rows(
                        own.epsilon,
                        (softmin, &mut own.means[at.clone()]),
                        (other.softmin[j], &other.means[at]),
                    );
                }
            }
            (own @ None, other) => *own = other,
            _ => {}
        }
    }
}

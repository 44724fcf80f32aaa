//! What the ranks say to each other.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::ops::adapters::merge_rows;
use crate::ops::{Accuracy, AffineUpdate, Entry, Processor};
use crate::strategy::Paths;

/// The most rows that are dealt to a rank at a time. Longer runs keep neighbours together, which truncation needs,
/// and shorter ones balance the work.
const MAX_DEALT_ROWS: usize = 64;
/// With few rows the runs are shortened, so that each rank still gets this many.
const MIN_RUNS_PER_RANK: usize = 4;

/// What rank 0 asks of one rank. Whatever is per point of a is of that rank's rows alone.
#[derive(Serialize, Deserialize)]
pub(super) enum RankRequest {
    Upload(u64, GeometryMessage),
    Pass {
        id: u64,
        side: Side,
        epsilon: f64,
        /// Only at b's rows. At a's, it is broadcast.
        bias: Vec<f64>,
        truncation_tolerance: f64,
        operator: Operator,
    },
    Release(u64),
    Free(u64),
    /// With the message of a failure.
    End(Option<String>),
}

/// The part of a request that is per point of b, and so the same for every rank.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Common {
    /// The weights of an upload, or the bias of a pass at a's rows.
    pub vector: Vec<f64>,
    /// The points of an upload, the features of a pass at a's rows, or the floors of one at b's.
    pub table: WireMatrix,
}

#[derive(Serialize, Deserialize)]
pub(super) struct GeometryMessage {
    /// The whole problem's numbers of the rows.
    pub rows: Vec<usize>,
    /// Their points, with the cost, or their rows of a cost matrix.
    pub table: WireMatrix,
    pub cost: Option<String>,
    pub weights: Vec<f64>,
    pub accuracy: Accuracy,
}

/// A matrix, as its number of columns and its values.
#[derive(Serialize, Deserialize)]
pub(super) enum WireMatrix {
    F32(usize, Vec<f32>),
    F64(usize, Vec<f64>),
}

/// Where a table is of b's points, it is empty here and [`Common`] has it.
#[derive(Serialize, Deserialize)]
pub(super) enum Operator {
    /// With the fields of its [`PassHint`](crate::ops::PassHint).
    Softmin {
        remaining_passes: usize,
        update: Option<AffineUpdate>,
        wants_sample: bool,
    },
    MeanCost,
    /// The features, and whether they are [`sloped`](crate::ops::Features::sloped).
    Average(WireMatrix, bool),
    Best(usize),
    /// The floors.
    Entries(WireMatrix),
}

/// The answer of one rank, or of several. Rows are numbered as in the whole problem.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Reply {
    pub error: Option<String>,
    /// Why a rank fell back to its CPU.
    pub gpu_failure: Option<String>,
    /// For an upload, the ranks' strategies: their coarsest rounding, their rates added up, and the paths that any allows.
    pub roundoff: f64,
    pub rate: f64,
    pub allowed: Paths,
    /// For a softmin, whether every rank holds a sample of its kernel.
    pub is_sampled: bool,
    /// For a pass over a's rows: the indices of some of them, and their results, row after row.
    pub rows: (Vec<usize>, Vec<f64>),
    pub columns: Option<ColumnPartials>,
    pub entries: Vec<Entry>,
    /// The pairs that the ranks visited on each processor, their waits for a GPU, and the paths that they took.
    pub pairs: Vec<(Processor, u64)>,
    pub waits: u64,
    pub taken: Paths,
}

/// For a pass over b's rows: each one's softmin and means over the points of a that some ranks hold.
#[derive(Serialize, Deserialize)]
pub(super) struct ColumnPartials {
    pub epsilon: f64,
    pub softmin: Vec<f64>,
    pub means: Vec<f64>,
}

/// A rank's rows. They are dealt in short runs, so that each rank has some of every region and as much work.
pub(super) fn share(order: &[usize], rank: usize, size: usize) -> Vec<usize> {
    order
        .chunks((order.len() / (MIN_RUNS_PER_RANK * size)).clamp(1, MAX_DEALT_ROWS))
        .skip(rank)
        .step_by(size)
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
    /// Some rows of a matrix, in its own precision.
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
    pub fn of(rank: usize, result: Result<Reply>) -> Self {
        result
            .unwrap_or_else(|error| Self { error: Some(format!("rank {rank}: {error}")), ..Self::default() })
    }

    pub fn merge(&mut self, other: Reply) {
        self.error = self.error.take().or(other.error);
        self.gpu_failure = self.gpu_failure.take().or(other.gpu_failure);
        self.roundoff = self.roundoff.max(other.roundoff);
        self.rate += other.rate;
        self.allowed = self.allowed.union(other.allowed);
        self.is_sampled &= other.is_sampled;
        self.taken = self.taken.union(other.taken);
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

//! The optional methods and optimisations of a solve, each used only where it is expected to help.

/// An optional method or optimisation that a solve can use. [`describe`](Self::describe) gives the text that
/// `--explain` shows for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Path {
    /// The cost matrix of two clouds is computed once and stored.
    StoredCosts,
    /// Passes between two grids reduce one axis at a time.
    SeparableGrid,
    /// The rows and columns of a few distant outliers are computed in f64.
    FarPoints,
    /// The solve gets a warm start from coarser problems (multiscale).
    CoarseLevels,
    /// A coarse level keeps the scattered points of a heavy-tailed cloud unmerged, and is solved in full.
    HeavyTails,
    /// Bounding boxes in a k-d tree rule out the tiles of pairs that hold negligible mass.
    TileSearch,
    /// Passes between large clouds sum through a lattice of nodes rather than pair by pair: the fast Gauss
    /// transform.
    GaussTransform,
    /// One dense pass finds the tiles of pairs that hold mass, and later passes visit only those.
    Screening,
    /// Passes read cached entries of the absorbed kernel (on a GPU, cached costs) instead of recomputing
    /// them.
    StoredKernel,
    /// One visit to each pair gives the softmins of both sides.
    BothSides,
    /// Cheap approximate Sinkhorn steps, on a random sample of the kernel or a coarse Gauss transform, run
    /// between full iterations.
    SampledKernel,
    /// Whole iterations run on the GPU, with no readback after each pass.
    DeviceLoop,
    /// Many small problems share the same GPU dispatches.
    Batch,
    /// Newton's method, on a sparse list of pairs, takes over from Sinkhorn iterations.
    Newton,
    /// A problem between merged cells is solved, to correct the slow modes of the potentials.
    CoarseCorrection,
    /// The solve continues in f64 on the CPU, because f32 is too coarse.
    ChangeToF64,
    /// An exact (ε = 0) problem is solved on its whole cost matrix.
    DenseExact,
    /// An exact assignment between clouds is solved by a multiscale auction on k-d trees.
    CloudAssignment,
    /// The network simplex gets a warm start from annealed entropic solves.
    ExactAnnealing,
    /// Gromov-Wasserstein works on low-rank factors of the distance matrices.
    GromovFactors,
    /// Gromov-Wasserstein takes steps on a low-rank approximation of the distance matrices.
    GromovSurrogate,
    /// Gromov-Wasserstein chooses its initial plan on a sample of the points.
    GromovSample,
    /// Gromov-Wasserstein takes its first steps between cells of merged points.
    GromovCells,
}

impl Path {
    pub const ALL: [Path; 23] = [
        Path::StoredCosts,
        Path::SeparableGrid,
        Path::FarPoints,
        Path::CoarseLevels,
        Path::HeavyTails,
        Path::TileSearch,
        Path::GaussTransform,
        Path::Screening,
        Path::StoredKernel,
        Path::BothSides,
        Path::SampledKernel,
        Path::DeviceLoop,
        Path::Batch,
        Path::Newton,
        Path::CoarseCorrection,
        Path::ChangeToF64,
        Path::DenseExact,
        Path::CloudAssignment,
        Path::ExactAnnealing,
        Path::GromovFactors,
        Path::GromovSurrogate,
        Path::GromovSample,
        Path::GromovCells,
    ];

    /// Returns the optional method's name and the reason for using it, as `--explain` shows them to the user.
    pub fn describe(self) -> &'static str {
        match self {
            Path::StoredCosts => "stored costs, because the matrix is small or the dimension is high",
            Path::SeparableGrid => "one axis at a time, because the cost between grids is separable",
            Path::FarPoints => "far points in f64, because f32 would round their costs too coarsely",
            Path::CoarseLevels => "coarse levels, which give a large problem a cheap warm start",
            Path::HeavyTails => "scattered points solved on a coarse level, because they converge slowly",
            Path::TileSearch => "tile search, in which a k-d tree finds negligible pairs to skip (up to 4-D)",
            Path::GaussTransform => {
                "fast Gauss transform, because the kernel is wide relative to the points' spacing"
            }
            Path::Screening => "screening, in which one pass over all pairs finds negligible ones to skip",
            Path::StoredKernel => "stored kernel, because reading an entry is faster than recomputing it",
            Path::BothSides => "both sides from one pass, which a balanced or KL penalty on a allows",
            Path::SampledKernel => "sampled kernel, for cheap approximate steps between full iterations",
            Path::DeviceLoop => "iterations on the GPU, so that the host does not wait for each pass",
            Path::Batch => "problems batched together, because one alone would not fill the GPU",
            Path::Newton => "Newton's method, because Sinkhorn converges slowly at this epsilon",
            Path::CoarseCorrection => "coarse correction, for mass that is slow to cross between clusters",
            Path::ChangeToF64 => {
                "change to f64 on the CPU, because f32's rounding would stall the iterations"
            }
            Path::DenseExact => "exact solve on the whole matrix, because the problem is small and balanced",
            Path::CloudAssignment => {
                "auction from coarse to fine, because equal weights make this an assignment problem"
            }
            Path::ExactAnnealing => "entropic warm start, so that the network simplex needs few pivots",
            Path::GromovFactors => "low-rank factors of the distances, so that no N x M array is formed",
            Path::GromovSurrogate => "low-rank approximation of the distances, because the spaces are large",
            Path::GromovSample => "initial plan chosen on a sample, because each candidate needs a solve",
            Path::GromovCells => "first steps between merged cells, so that few are needed on all the points",
        }
    }
}

/// A set of a solve's optional methods and optimisations ([`Path`]s), stored as a bit mask.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Paths(u32);

impl Paths {
    pub fn contains(self, path: Path) -> bool {
        self.0 >> path as u32 & 1 == 1
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromIterator<Path> for Paths {
    fn from_iter<I: IntoIterator<Item = Path>>(paths: I) -> Self {
        Self(paths.into_iter().fold(0, |bits, path| bits | 1 << path as u32))
    }
}

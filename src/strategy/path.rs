//! The ways through a solve that are taken only where they pay.

/// One such way. [`describe`](Self::describe) says what each is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Path {
    StoredCosts,
    SeparableGrid,
    FarPoints,
    CoarseLevels,
    HeavyTails,
    TileSearch,
    GaussTransform,
    Screening,
    StoredKernel,
    BothSides,
    SampledKernel,
    DeviceLoop,
    Batch,
    Newton,
    CoarseCorrection,
    ChangeToF64,
    DenseExact,
    CloudAssignment,
    ExactAnnealing,
    GromovFactors,
    GromovSurrogate,
    GromovSample,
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

    /// Its name and the reason for it, in words for the user.
    pub fn describe(self) -> &'static str {
        match self {
            Path::StoredCosts => "stored costs, as the pairs are few or the coordinates many",
            Path::SeparableGrid => "one axis at a time, as the cost between two grids separates",
            Path::FarPoints => "far points in f64, as f32 would round their costs by many times epsilon",
            Path::CoarseLevels => "coarse levels, whose solution is a cheap start for a large problem",
            Path::HeavyTails => "scattered points settled on a coarse level, as they are slow to converge",
            Path::TileSearch => "tile search, as a k-d tree rules out most pairs in up to 4 dimensions",
            Path::GaussTransform => "fast Gauss transform, as the kernel is wide beside the points' spacing",
            Path::Screening => "screening, as one dense pass finds the tiles that hold mass",
            Path::StoredKernel => "stored kernel, as reading a pair is faster than computing it again",
            Path::BothSides => "both sides from one pass, as a's update is affine in its softmin",
            Path::SampledKernel => "sampled kernel, to propose steps where a pass over the whole is slow",
            Path::DeviceLoop => "iterations on the GPU, so that the host does not wait for each pass",
            Path::Batch => "shared dispatches, as one small problem would not fill the GPU",
            Path::Newton => "Newton's method, as Sinkhorn's iterations are slow at this epsilon",
            Path::CoarseCorrection => "coarse correction, for mass that is slow to cross between clusters",
            Path::ChangeToF64 => "change to f64 on the CPU, as f32's rounding holds up the iterations",
            Path::DenseExact => "exact solve on the whole matrix, as the problem is small and balanced",
            Path::CloudAssignment => "auction from coarse to fine, as equal weights make an assignment",
            Path::ExactAnnealing => "entropic start, which leaves the network simplex few pivots",
            Path::GromovFactors => "distances as factors of low rank, so that no N x M array is formed",
            Path::GromovSurrogate => "approximate factors of the distances, as the spaces are large",
            Path::GromovSample => "start chosen on a sample, as each trial is a solve of its own",
            Path::GromovCells => "first steps between merged cells, which leave few to take on the points",
        }
    }
}

/// A set of [`Path`]s.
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

//! Assembles each kernel's WGSL by concatenating *pieces*, the files of `shaders/`, and defining the
//! constants that vary between its variants.

use super::unroll::unrolled;
use crate::model::Side;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::lowering::kernels::Form;
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};

/// Includes the text of `shaders/<path>.wgsl`.
macro_rules! piece {
    ($path:literal) => {
        include_str!(concat!("../../../shaders/", $path, ".wgsl"))
    };
}

/// The default number of threads per workgroup. Must equal the constant in `common/prelude.wgsl`.
pub(super) const WORKGROUP: usize = 64;
/// The number of threads along the rows when a workgroup shares a 64 x 64 block of pairs. Each holds 8 rows,
/// and the workgroup has eight threads for each such group of rows, one per column tile.
pub(super) const STAGED_THREADS: usize = 8;
/// The coordinates per point that [`Tiling::Staged`] loads into workgroup memory at a time.
const STAGED_LINES: usize = 8;
/// The history length of Anderson mixing: the number of differences between iterates that it keeps.
pub(super) const ANDERSON_MEMORY: usize = 8;

/// The safety margin of truncation on the GPU, in bits. Tile lists and screening masks are built for the
/// truncation tolerance divided by `2^DRIFT_MARGIN`, so they stay valid until the bias has drifted by that
/// many bits of weight. The margin is wider than the host's, because a search on the GPU costs more than a
/// pass, while each extra bit lengthens a list by only 3%.
pub(super) const DRIFT_MARGIN: f64 = 6.0;

/// How the threads of a workgroup divide the pairs of rows and columns among themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Tiling {
    /// Each thread loads its own operands, and holds in registers the scores of this many vec4s of rows (four
    /// rows each) against one column tile.
    Registers(usize),
    /// The workgroup loads the operands of a block of 64 rows by 64 columns into its shared memory once.
    Staged,
    /// The workgroup computes the inner products of a 64 x 64 block on matrix units (tensor cores). The value
    /// is the side of the square fragments that they multiply: 8 or 16.
    MatrixUnits(usize),
    /// Each thread holds one row tile, with coordinates taken relative to that tile's first point. Only for
    /// the softmin under the squared distance in up to four dimensions.
    Centred,
}

impl Tiling {
    /// Returns whether the threads of a workgroup cooperate on a block of 64 rows by 64 columns.
    pub(crate) fn is_block(self) -> bool {
        matches!(self, Tiling::Staged | Tiling::MatrixUnits(_))
    }

    /// Returns the number of vec4s of rows (four rows each) that one thread holds under this tiling.
    pub(super) fn vec4s(self) -> usize {
        match self {
            Tiling::Registers(vec4s) => vec4s,
            Tiling::Staged | Tiling::MatrixUnits(_) => 2,
            Tiling::Centred => TILE_ROWS / 4,
        }
    }

    /// Returns the vec4s of rows per thread for a kernel that exists only with a register tiling: the count
    /// in `Registers`, or 2 for any other tiling.
    pub(super) fn register_vec4s(self) -> usize {
        if let Tiling::Registers(vec4s) = self { vec4s } else { 2 }
    }

    /// Returns the number of threads along the rows in a workgroup. Any further threads have the same rows as
    /// these, and other columns.
    pub(super) fn row_threads(self) -> usize {
        if self.is_block() { STAGED_THREADS } else { WORKGROUP }
    }

    /// Returns how many threads of one workgroup share each row's columns: 8 for a block tiling, and
    /// otherwise 1. A reduction's number of splits is a multiple of this, and each split has its own partial
    /// sums.
    pub(super) fn workgroup_splits(self) -> usize {
        WORKGROUP / self.row_threads()
    }
}

/// Which column tiles each row visits. It selects a file of `shaders/columns/`, or of
/// `shaders/blocks/columns/` under a block tiling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ColumnWalk {
    /// Each row visits every column tile, as in a dense pass.
    All,
    /// Each row visits the column tiles that the host's tile search listed and uploaded.
    Listed,
    /// Each row visits the column tiles in bit-masked lists that the GPU's own tile search wrote.
    Masked,
    /// In a batch, each row visits only the column tiles of its own problem.
    OwnSlot,
    /// Each row visits the 64 x 64 blocks of pairs that the screening mask marks as not negligible. Needs a
    /// block tiling.
    Kept,
    /// Only the rows whose bound on their skipped mass failed its check run. They visit every block, and
    /// rebuild their part of the screening mask. Needs a block tiling.
    Screening,
}

/// The WGSL pieces that compute the scores (bias minus cost) of a tile, for one cost and dimension.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ScoreInput {
    /// The text of the file in `shaders/sources/` that loads the points or the stored costs.
    loads: &'static str,
    /// The text of the file in `shaders/costs/` that gives one coordinate's term of the cost, such as
    /// `(x_k − y_k)²`. Empty for stored costs.
    term: &'static str,
    /// The text of the file in `shaders/costs/` that maps the sum of the coordinates' terms to the cost.
    /// Empty for stored costs.
    cost: &'static str,
    /// The dimension if the loop over coordinates is unrolled (up to four dimensions), and otherwise 0.
    unrolled_dimension: usize,
}

impl ScoreInput {
    pub fn new(form: Form, dimension: usize) -> Self {
        let (term, cost) = match form {
            Form::Stored => {
                return Self { loads: piece!("sources/stored"), term: "", cost: "", unrolled_dimension: 0 };
            }
            Form::BlockDiagonal => {
                return Self {
                    loads: piece!("sources/block_diagonal"),
                    term: "",
                    cost: "",
                    unrolled_dimension: 0,
                };
            }
            Form::Inner => (piece!("costs/product"), piece!("costs/identity")),
            Form::Square => (piece!("costs/difference"), piece!("costs/identity")),
            Form::Absolute => (piece!("costs/absolute"), piece!("costs/identity")),
            Form::Root => (piece!("costs/difference"), piece!("costs/root")),
            Form::Power(_) => (piece!("costs/difference"), piece!("costs/power")),
            Form::Wfr => (piece!("costs/difference"), piece!("costs/wfr")),
        };
        if dimension <= LOW_DIMENSION {
            Self { loads: piece!("sources/low"), term, cost, unrolled_dimension: dimension }
        } else {
            Self { loads: piece!("sources/high"), term, cost, unrolled_dimension: 0 }
        }
    }

    /// Returns the WGSL pieces that load, score and iterate over pairs when threads work independently.
    fn pieces(self, walk: ColumnWalk) -> Vec<&'static str> {
        let walk: &[&str] = match walk {
            ColumnWalk::All => &[piece!("columns/all")],
            ColumnWalk::Listed => &[piece!("columns/listed")],
            ColumnWalk::Masked => &[piece!("tiles/format"), piece!("columns/masked")],
            ColumnWalk::OwnSlot => &[piece!("columns/own_slot")],
            ColumnWalk::Kept | ColumnWalk::Screening => unreachable!("only blocks are screened"),
        };
        let shared = [piece!("common/window"), piece!("common/operands"), piece!("common/pairs")];
        [&shared[..], &[self.loads, self.term, self.cost], walk].concat()
    }

    /// Returns the WGSL pieces that compute the costs of a 64 x 64 block under the block tiling `tiling`.
    fn block_pieces(self, tiling: Tiling) -> Vec<&'static str> {
        let (operands, entry) = (piece!("common/operands"), piece!("blocks/entry"));
        match tiling {
            Tiling::MatrixUnits(_) => {
                vec![self.cost, piece!("common/matrix_units"), piece!("blocks/product/matrix_units")]
            }
            _ if self == Self::new(Form::Stored, 0) => {
                vec![operands, piece!("costs/identity"), piece!("blocks/product/stored"), entry]
            }
            _ => vec![
                operands,
                self.term,
                self.cost,
                piece!("common/staged"),
                piece!("blocks/product/staged"),
                entry,
            ],
        }
    }
}

/// What a reduction accumulates along each row, in addition to the maximum score and the sum of weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Payload {
    None,
    /// Each row's sum of weight times cost, which gives the plan's transport cost.
    Cost,
    /// The weighted sums of this many features of the columns, held in registers.
    Features(usize),
    /// The weighted sums of this many features of the columns, each multiplied by the cost's derivative with
    /// respect to the squared distance.
    Slopes(usize),
    /// The weighted sums of any number of features, computed as a *second product*: the block's weights times
    /// the matrix of features. `sloped` also multiplies by the cost's derivative. Needs a block tiling.
    Product {
        sloped: bool,
    },
    /// The index of one column per split, drawn with probability proportional to its weight. A split is one
    /// thread's share of a row's columns. Cheap, inexact Sinkhorn steps then visit only the drawn columns.
    /// Needs a block tiling.
    Draw,
}

impl Payload {
    /// Returns the number of accumulators that a thread keeps in registers for each row, not counting the
    /// maximum score and the sum of weights.
    pub fn channels(self) -> usize {
        match self {
            Payload::None | Payload::Product { .. } => 0,
            Payload::Cost | Payload::Draw => 1,
            Payload::Features(count) | Payload::Slopes(count) => count,
        }
    }
}

/// A kernel of `shaders/arrays/`, which computes one block of the result of an operation on matrices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ArrayKernel {
    /// A matrix product, `factor · A Bᵀ`.
    Product(Tiling),
    /// A linear combination of two matrices.
    Blend,
    /// A dense plan: the Gibbs kernel with its rows and columns scaled,
    /// `exp(row_log_i + column_log_j − C_ij)`.
    Gibbs,
    Transpose,
    /// Partial sums of the inner product and of the L¹ distance of two matrices.
    Compare,
    /// The Gromov-Wasserstein distortion, `factor · Σ_kl |A_ik − B_jl|^p · plan_kl`.
    Distort,
}

impl ArrayKernel {
    pub fn tiling(self) -> Tiling {
        if let ArrayKernel::Product(tiling) = self { tiling } else { Tiling::Registers(1) }
    }
}

/// An extended-precision kernel of `shaders/precise/`: each row's softmin, or its few highest scores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum PreciseKernel {
    Softmin,
    Best,
}

/// The two WGSL pieces of a cost in extended precision: the term of one coordinate, and the function that
/// maps the sum of the terms to the cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct PreciseCost([&'static str; 2]);

impl PreciseCost {
    /// Returns the extended-precision WGSL for the cost formula `form`. `None` if there is none: for stored
    /// costs, and for the power and WFR costs, which need a logarithm.
    pub fn new(form: Form) -> Option<Self> {
        let (difference, identity) = (piece!("precise/costs/difference"), piece!("precise/costs/identity"));
        Some(Self(match form {
            Form::Inner => [piece!("precise/costs/product"), identity],
            Form::Square => [difference, identity],
            Form::Absolute => [piece!("precise/costs/absolute"), identity],
            Form::Root => [difference, piece!("precise/costs/root")],
            Form::Power(_) | Form::Wfr | Form::Stored | Form::BlockDiagonal => return None,
        }))
    }
}

/// A kernel of `shaders/screen/`. These maintain the screening mask, by which a pass in high dimension skips
/// negligible blocks of pairs, or estimate a softmin from sampled columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ScreenKernel {
    /// Computes each workgroup's part of the drift: the log-sum-exp over columns of the change in the bias
    /// since the screening mask was last reset.
    Drift,
    /// Sums the workgroups' measures of how far the bias has moved, and decides whether the screening mask of
    /// blocks must be built afresh.
    Renew,
    /// After the screening mask is reset, saves the current bias as the reference against which later changes
    /// are measured.
    Adopt,
    /// Checks that the bound on the mass that each row skipped by screening is negligible against the sum
    /// that it visited. `channels` is the number of extra sums per row, which sets the layout of the partial
    /// sums.
    Check { channels: usize },
    /// Ends a screened pass by counting the tiles that it visited. It marks the pass as not ready if rows
    /// failed their check and the mask could not be rebuilt.
    Tally,
    /// Estimates the softmin from the columns that the last full pass drew at random, for a cheap, inexact
    /// Sinkhorn step.
    SampledSoftmin,
}

/// The compile-time options of the O(N) update kernels that run between the passes of an iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct UpdateOptions {
    /// The WGSL source of the aprox of each side's penalty, indexed by side.
    pub aprox: [&'static str; 2],
    /// The square root of the workgroup size. Workgroup reductions have two levels, each with this fan-in.
    pub fan: usize,
}

/// Which O(N) update kernel of a Sinkhorn or barycenter iteration to assemble.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum UpdateKind {
    /// Applies the optimal translation of the potentials, then the aprox of this side, with no Anderson
    /// mixing.
    PlainUpdate(Side),
    /// Ends a Sinkhorn iteration: translates the potentials and applies side b's aprox, with the residual,
    /// Anderson mixing and the stopping test.
    MixedUpdate,
    /// Starts one transport problem's part of a barycenter iteration, by copying its bias on the support
    /// (side a) from the buffer that all the problems share.
    Scatter,
    /// Ends one transport problem's part of a barycenter iteration, by copying its softmin on the support,
    /// which is this side, into the buffer that all the problems share.
    Gather(Side),
}

/// Identifies one shader variant, and is the key of the pipeline cache.
///
/// Every variant has its parameters at binding 0, the count of finished workgroups at 1, and its buffers from
/// 2 on, usually with the output first. A `PassState` that it only reads is at 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Shader {
    /// The online log-sum-exp over the pairs, which writes partial sums for each split (one thread's share of
    /// a row's columns).
    Reduce {
        source: ScoreInput,
        walk: ColumnWalk,
        tiling: Tiling,
        payload: Payload,
    },
    /// Merges the partial sums of the threads that shared a row into one maximum score, one sum of weights
    /// and `channels` further weighted sums.
    MergeSums {
        channels: usize,
        is_batch: bool,
    },
    /// Merges the partial sums of the threads that shared a row, in a pass that multiplies the weights by a
    /// matrix of features ([`Payload::Product`]).
    MergeFeatures {
        is_batch: bool,
    },
    /// Merges the partial sums of the threads that shared a row into its softmin, for an iteration that stays
    /// on the GPU.
    MergeSoftmin {
        channels: usize,
        is_batch: bool,
    },
    /// One level of the k-d tree search for the tiles that hold mass, with `fan²` threads per workgroup.
    SearchTiles {
        source: ScoreInput,
        fan: usize,
    },
    /// Counts the tiles that the GPU's tile search listed, and blocks the sparse pass if its dispatches were
    /// planned for fewer.
    CountTiles,
    /// An O(N) update between the passes of an iteration.
    Iteration(UpdateKind, UpdateOptions),
    /// Ends a barycenter iteration: computes the residual, the stopping test and the next biases.
    CombineBarycenter {
        fan: usize,
    },
    /// Finds the k highest scores of each row.
    Best(ScoreInput, ColumnWalk),
    /// Lists the pairs whose score exceeds their row's threshold.
    Entries(ScoreInput, ColumnWalk),
    /// The log-sum-exp along one axis of a separable grid.
    Axis,
    /// Computes the clouds' costs and caches them as a matrix for later passes, with `vec4s` vec4s of rows
    /// per thread.
    Store {
        source: ScoreInput,
        vec4s: usize,
    },
    Screen(ScreenKernel),
    /// Splits f32 numbers into high and low f16 parts, for matrix units.
    Halves,
    /// Writes rows of results, such as a barycentric map or a gradient, into an application's GPU buffer.
    WriteRows,
    /// A pass in extended precision: f64 if `is_f64`, and otherwise pairs of f32.
    Precise {
        kind: PreciseKernel,
        cost: PreciseCost,
        walk: ColumnWalk,
        is_f64: bool,
    },
    Array(ArrayKernel),
}

/// The WGSL pieces of one shader variant, and the values of the constants that they are compiled with.
struct Assembly {
    pieces: Vec<&'static str>,
    /// The WGSL pieces to instantiate for each side, indexed by side. In their identifiers, the suffixes
    /// `_own` and `_other` become `_a` and `_b`, or the reverse.
    side_pieces: [Vec<&'static str>; 2],
    /// The value of the WGSL constant `THREAD_VEC4S`: the vec4s (groups of four rows) that one thread holds.
    vec4s: usize,
    dimension: usize,
    channels: usize,
    fan: usize,
    /// The `enable` directives and type aliases of optional features, which must precede all other code.
    preamble: String,
}

impl Assembly {
    fn of(pieces: &[&[&'static str]]) -> Self {
        Self {
            pieces: pieces.concat(),
            side_pieces: Default::default(),
            vec4s: 1,
            dimension: 4,
            channels: 0,
            fan: 8,
            preamble: String::new(),
        }
    }

    /// Returns the WGSL pieces and constants of a kernel that visits pairs: the code that scores a tile
    /// (`source`) and loops over the columns (`walk`), then `pieces`.
    fn over_pairs(source: ScoreInput, walk: ColumnWalk, pieces: &[&[&'static str]]) -> Self {
        Self { dimension: source.unrolled_dimension, ..Self::of(&[&source.pieces(walk), &pieces.concat()]) }
    }

    /// Returns the complete WGSL source, with the constants defined and the loops over them unrolled.
    fn wgsl(self) -> String {
        let mut text = piece!("common/prelude").to_owned() + &self.pieces.concat();
        for (pieces, [own, other]) in self.side_pieces.iter().zip([["_a", "_b"], ["_b", "_a"]]) {
            text += &pieces.concat().replace("_own", own).replace("_other", other);
        }
        // Strip comment lines, because parsing adds to the latency of a first solve.
        let code: String =
            text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("//")).collect();
        let counts = [
            ("THREAD_VEC4S", self.vec4s),
            ("DIMENSION", self.dimension),
            ("CHANNELS", self.channels),
            ("TILE_COLUMNS", TILE_COLUMNS),
            ("LANES", 4),
            ("HALVES", 2),
            ("STAGED_LINES", STAGED_LINES),
            ("MEMORY", ANDERSON_MEMORY),
        ];
        let mut wgsl: String =
            counts.iter().map(|(name, count)| format!("const {name} = {count}u;\n")).collect();
        wgsl += &format!("const FAN = {}u;\nconst DRIFT_MARGIN = {DRIFT_MARGIN:?};\n", self.fan);

        self.preamble + &wgsl + &unrolled(&code, &counts)
    }
}

/// Returns the directives and type aliases that a kernel on matrix units must start with, or an empty string
/// for any other tiling. They are generated because WGSL puts the fragment size in the type's name.
fn preamble(tiling: Tiling) -> String {
    let Tiling::MatrixUnits(side) = tiling else { return String::new() };
    let aliases = [("Rows", "f16, A"), ("Columns", "f16, B"), ("Sums", "f32, C")]
        .map(|(name, kind)| format!("alias {name} = coop_mat{side}x{side}<{kind}>;\n"));
    format!("enable f16;\nenable wgpu_cooperative_matrix;\nconst SIDE = {side}u;\n{}", aliases.concat())
}

impl Shader {
    /// Returns the complete WGSL source of this variant.
    pub fn wgsl(self) -> String {
        let (window, workgroup, state) =
            (piece!("common/window"), piece!("common/workgroup"), piece!("passes/state"));
        let merge = [window, piece!("common/partials"), piece!("common/merged"), piece!("merge/entry")];
        match self {
            Shader::Reduce { source, walk, tiling, payload } if tiling.is_block() => {
                blocks(source, walk, tiling, payload)
            }
            Shader::Reduce { source, walk, tiling, payload } => {
                let sums = [piece!("common/partials"), piece!("reduce/sums"), piece!("channels/joined")];
                let assembly = Assembly::over_pairs(
                    source,
                    walk,
                    &[&pass_state(walk == ColumnWalk::OwnSlot), &sums, &reduction(tiling, payload)],
                );
                Assembly { vec4s: tiling.vec4s(), channels: payload.channels(), ..assembly }
            }
            Shader::MergeSums { channels, is_batch } => Assembly {
                channels,
                ..Assembly::of(&[&merge, &pass_state(is_batch), &[piece!("merge/sums")]])
            },
            Shader::MergeFeatures { is_batch } => {
                Assembly::of(&[&merge, &pass_state(is_batch), &[piece!("merge/features")]])
            }
            Shader::MergeSoftmin { channels, is_batch } => Assembly {
                channels,
                ..Assembly::of(&[&merge, &pass_state(is_batch), &[piece!("merge/softmin")]])
            },
            Shader::SearchTiles { source, fan } => {
                let own = [
                    window,
                    workgroup,
                    source.term,
                    source.cost,
                    piece!("tiles/format"),
                    piece!("tiles/search"),
                ];
                Assembly {
                    vec4s: 4,
                    dimension: source.unrolled_dimension,
                    fan,
                    ..Assembly::of(&[&pass_state(false), &own])
                }
            }
            Shader::CountTiles => {
                Assembly::of(&[&[state, workgroup, piece!("tiles/format"), piece!("tiles/count")]])
            }
            Shader::Iteration(duty, control) => iteration(duty, control),
            Shader::CombineBarycenter { fan } => {
                let shared = [
                    workgroup,
                    piece!("iteration/spread"),
                    piece!("aprox/common"),
                    piece!("iteration/stop"),
                    piece!("iteration/anderson"),
                ];
                Assembly {
                    fan,
                    ..Assembly::of(&[&shared, &[piece!("barycenter/progress"), piece!("barycenter/combine")]])
                }
            }
            Shader::Best(source, walk) => {
                Assembly::over_pairs(source, walk, &[&[piece!("common/scan"), piece!("best")]])
            }
            Shader::Entries(source, walk) => {
                Assembly::over_pairs(source, walk, &[&[piece!("common/scan"), piece!("entries")]])
            }
            Shader::Axis => Assembly { vec4s: 4, ..Assembly::of(&[&pass_state(false), &[piece!("axis")]]) },
            Shader::Store { source, vec4s } => {
                Assembly { vec4s, ..Assembly::over_pairs(source, ColumnWalk::All, &[&[piece!("store")]]) }
            }
            Shader::Screen(kernel) => screen(kernel),
            Shader::Precise { kind, cost, walk, is_f64 } => precise(kind, cost, walk, is_f64),
            Shader::WriteRows => Assembly::of(&[&[piece!("write_rows")]]),
            Shader::Halves => Assembly::of(&[&[piece!("halves")]]),
            Shader::Array(kernel) => Assembly {
                vec4s: kernel.tiling().vec4s(),
                preamble: preamble(kernel.tiling()),
                ..Assembly::of(&[&[piece!("arrays/block")], &array(kernel)])
            },
        }
        .wgsl()
    }
}

/// Returns the WGSL pieces through which a kernel reads its `PassState`: a single uniform, or in a batch
/// the state of each row's own problem.
fn pass_state(is_batch: bool) -> [&'static str; 2] {
    [piece!("passes/state"), if is_batch { piece!("passes/batch") } else { piece!("passes/single") }]
}

fn iteration(duty: UpdateKind, UpdateOptions { aprox, fan }: UpdateOptions) -> Assembly {
    let mut pieces = vec![
        piece!("passes/state"),
        piece!("common/workgroup"),
        piece!("iteration/spread"),
        piece!("aprox/common"),
        piece!("iteration/stop"),
        piece!("iteration/state"),
        piece!("iteration/masses"),
    ];
    let mut side_pieces = aprox.map(|aprox| vec![aprox, piece!("iteration/side")]);
    let (translation, links) =
        (piece!("iteration/translation"), [piece!("barycenter/progress"), piece!("barycenter/links")]);
    match duty {
        UpdateKind::PlainUpdate(side) => {
            side_pieces[side].extend([translation, piece!("iteration/plain_update")])
        }
        UpdateKind::MixedUpdate => {
            side_pieces.iter_mut().for_each(|pieces| pieces.push(piece!("iteration/marginal_error")));
            side_pieces[Side::B].push(translation);
            pieces.extend([
                piece!("iteration/anderson"),
                piece!("iteration/defect_correction"),
                piece!("iteration/mixed_update"),
            ]);
        }
        UpdateKind::Scatter => pieces.extend(links.into_iter().chain([piece!("barycenter/scatter")])),
        UpdateKind::Gather(side) => {
            pieces.extend(links);
            side_pieces[side].push(piece!("barycenter/gather"));
        }
    }
    Assembly { side_pieces, fan, ..Assembly::of(&[&pieces]) }
}

/// Returns the WGSL pieces of a reduction whose threads work independently, with no workgroup memory.
fn reduction(tiling: Tiling, payload: Payload) -> Vec<&'static str> {
    if tiling == Tiling::Centred {
        return vec![piece!("reduce/centred"), piece!("reduce/entry")];
    }
    let channels = match payload {
        Payload::None => vec![piece!("channels/none")],
        Payload::Cost => vec![piece!("channels/cost")],
        Payload::Features(_) => vec![piece!("channels/feature_sums"), piece!("channels/features")],
        Payload::Slopes(_) => vec![piece!("channels/feature_sums"), piece!("channels/slopes")],
        Payload::Product { .. } | Payload::Draw => unreachable!("only blocks have {payload:?}"),
    };
    [channels, vec![piece!("reduce/online"), piece!("reduce/registers"), piece!("reduce/entry")]].concat()
}

/// Returns the WGSL pieces and constants of a reduction in which each workgroup cooperates on blocks of 64
/// rows by 64 columns.
fn blocks(source: ScoreInput, walk: ColumnWalk, tiling: Tiling, payload: Payload) -> Assembly {
    let shared = [
        piece!("common/window"),
        piece!("common/pairs"),
        piece!("common/partials"),
        piece!("common/staging"),
    ];
    let reduce = [piece!("reduce/sums"), piece!("blocks/reduce")];
    let columns: &[&str] = match walk {
        ColumnWalk::Kept => &[piece!("screen/layout"), piece!("blocks/columns/kept")],
        ColumnWalk::Screening => &[piece!("screen/layout"), piece!("blocks/columns/screening")],
        _ => &[piece!("blocks/columns/all")],
    };
    let (online, features, joined) =
        (piece!("blocks/sums/online"), piece!("blocks/sums/features"), piece!("channels/joined"));
    let sums: &[&str] = match payload {
        Payload::None => &[online, piece!("blocks/sums/none"), joined],
        Payload::Cost => &[online, piece!("blocks/sums/cost"), joined],
        Payload::Draw => &[online, piece!("blocks/sums/draw")],
        Payload::Product { sloped: false } => &[features, piece!("blocks/sums/plain"), joined],
        Payload::Product { sloped: true } => &[features, piece!("blocks/sums/sloped"), joined],
        Payload::Features(_) | Payload::Slopes(_) => unreachable!("blocks take features as a second product"),
    };
    Assembly {
        vec4s: tiling.vec4s(),
        channels: payload.channels(),
        preamble: preamble(tiling),
        ..Assembly::of(&[
            &shared,
            &pass_state(walk == ColumnWalk::OwnSlot),
            &reduce,
            &source.block_pieces(tiling),
            columns,
            sums,
        ])
    }
}

fn precise(kind: PreciseKernel, cost: PreciseCost, walk: ColumnWalk, is_f64: bool) -> Assembly {
    let pieces = [
        piece!("common/window"),
        piece!("precise/pairs"),
        if is_f64 { piece!("precise/f64") } else { piece!("precise/split") },
        if walk == ColumnWalk::Listed { piece!("columns/listed") } else { piece!("columns/all") },
        if kind == PreciseKernel::Best { piece!("precise/best") } else { piece!("precise/softmin") },
    ];
    Assembly {
        preamble: if is_f64 { "enable wgpu_f64;\n" } else { "" }.into(),
        ..Assembly::of(&[&pieces, &cost.0])
    }
}

fn screen(kernel: ScreenKernel) -> Assembly {
    let shared =
        [piece!("common/window"), piece!("common/partials"), piece!("passes/state"), piece!("screen/layout")];
    let (params, state, workgroup) =
        (piece!("screen/params"), piece!("passes/single"), piece!("common/workgroup"));
    let (own, channels): (&[&str], _) = match kernel {
        ScreenKernel::Drift => (&[params, state, workgroup, piece!("screen/drift")], 0),
        ScreenKernel::Renew => (&[params, state, workgroup, piece!("screen/renew")], 0),
        ScreenKernel::Adopt => (&[params, state, workgroup, piece!("screen/adopt")], 0),
        ScreenKernel::Check { channels } => {
            (&[params, state, piece!("common/merged"), piece!("screen/check")], channels)
        }
        ScreenKernel::Tally => (&[params, piece!("screen/tally")], 0),
        ScreenKernel::SampledSoftmin => {
            (&[state, piece!("screen/sampled_softmin")], Payload::Draw.channels())
        }
    };
    Assembly { channels, ..Assembly::of(&[&shared, own]) }
}

fn array(kernel: ArrayKernel) -> Vec<&'static str> {
    let (entry, params) = (piece!("arrays/tile"), piece!("arrays/product_params"));
    match kernel {
        ArrayKernel::Product(Tiling::Staged) => {
            vec![
                params,
                piece!("costs/product"),
                piece!("common/staging"),
                piece!("common/staged"),
                piece!("arrays/staged_product"),
            ]
        }
        ArrayKernel::Product(Tiling::MatrixUnits(_)) => {
            vec![params, piece!("common/matrix_units"), piece!("arrays/matrix_units_product")]
        }
        ArrayKernel::Product(_) => vec![entry, params, piece!("arrays/product")],
        ArrayKernel::Blend => vec![entry, piece!("arrays/blend")],
        ArrayKernel::Gibbs => vec![entry, piece!("arrays/gibbs")],
        ArrayKernel::Transpose => vec![entry, piece!("arrays/transpose")],
        ArrayKernel::Compare => vec![entry, piece!("arrays/compare")],
        ArrayKernel::Distort => vec![entry, piece!("arrays/distort")],
    }
}

//! Assembles a kernel's WGSL from the pieces in `shaders/`.

use super::unroll::unrolled;
use crate::model::Side;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::lowering::kernels::Form;
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};

macro_rules! piece {
    ($path:literal) => {
        include_str!(concat!("../../../shaders/", $path, ".wgsl"))
    };
}

/// Threads per workgroup, as in `prelude.wgsl`.
pub(super) const WORKGROUP: usize = 64;
/// The row threads of a workgroup that stages its tile. Eight threads share each one's columns.
pub(super) const STAGED_THREADS: usize = 8;
/// The coordinates that such a workgroup stages at a time.
const STAGED_LINES: usize = 8;
/// The differences between steps that Anderson's mixing keeps.
pub(super) const ANDERSON_MEMORY: usize = 8;

/// An iteration finds its tile lists for a tolerance smaller by 2^DRIFT_MARGIN, so that they outlast that much drift of
/// the bias. It is wider than the host's, as a search on the device costs more than a pass, and a bit adds 3% to a list.
pub(super) const DRIFT_MARGIN: f64 = 6.0;

/// How the threads of a kernel share a block of pairs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Tiling {
    /// Each holds this many vec4s of rows by a column tile in registers, and loads its own operands.
    Registers(usize),
    /// A workgroup stages the operands of 64 rows by 64 columns in its memory.
    Staged,
    /// A workgroup takes the inner products of as many on matrix units, in fragments of this side.
    MatrixUnits(usize),
    /// Each takes a row tile, relative to the row tile's first point. Only the softmin under the squared distance has it.
    Centred,
}

impl Tiling {
    /// Whether a workgroup takes a block of 64 rows by 64 columns together.
    pub(crate) fn is_block(self) -> bool {
        matches!(self, Tiling::Staged | Tiling::MatrixUnits(_))
    }

    /// A thread's vec4s of rows.
    pub(super) fn vec4s(self) -> usize {
        match self {
            Tiling::Registers(vec4s) => vec4s,
            Tiling::Staged | Tiling::MatrixUnits(_) => 2,
            Tiling::Centred => TILE_ROWS / 4,
        }
    }

    /// A thread's vec4s in a kernel that stages nothing.
    pub(super) fn register_vec4s(self) -> usize {
        if let Tiling::Registers(vec4s) = self { vec4s } else { 2 }
    }

    /// The threads of a workgroup that have rows of their own.
    pub(super) fn row_threads(self) -> usize {
        if self.is_block() { STAGED_THREADS } else { WORKGROUP }
    }

    /// The splits of the columns that one workgroup covers. A reduction has a multiple of this many, each with partial
    /// sums of its own for every row.
    pub(super) fn workgroup_splits(self) -> usize {
        WORKGROUP / self.row_threads()
    }
}

/// Which column tiles a row visits: a file of `shaders/columns/`, or for a tile of blocks, of `shaders/blocks/columns/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Walk {
    All,
    Listed,
    Masked,
    OwnSlot,
    /// These two are for blocks alone.
    Kept,
    Screening,
}

/// The pieces that score a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ScoreInput {
    loads: &'static str,
    term: &'static str,
    cost: &'static str,
    /// The dimension, if it is unrolled.
    unrolled: usize,
}

impl ScoreInput {
    pub fn new(form: Form, dimension: usize) -> Self {
        let (term, cost) = match form {
            Form::Stored => return Self { loads: piece!("sources/stored"), term: "", cost: "", unrolled: 0 },
            Form::BlockDiagonal => {
                return Self { loads: piece!("sources/block_diagonal"), term: "", cost: "", unrolled: 0 };
            }
            Form::Inner => (piece!("costs/product"), piece!("costs/identity")),
            Form::Square => (piece!("costs/difference"), piece!("costs/identity")),
            Form::Absolute => (piece!("costs/absolute"), piece!("costs/identity")),
            Form::Root => (piece!("costs/difference"), piece!("costs/root")),
            Form::Power(_) => (piece!("costs/difference"), piece!("costs/power")),
            Form::Wfr => (piece!("costs/difference"), piece!("costs/wfr")),
        };
        if dimension <= LOW_DIMENSION {
            Self { loads: piece!("sources/low"), term, cost, unrolled: dimension }
        } else {
            Self { loads: piece!("sources/high"), term, cost, unrolled: 0 }
        }
    }

    fn pieces(self, walk: Walk) -> Vec<&'static str> {
        let walk: &[&str] = match walk {
            Walk::All => &[piece!("columns/all")],
            Walk::Listed => &[piece!("columns/listed")],
            Walk::Masked => &[piece!("tiles/format"), piece!("columns/masked")],
            Walk::OwnSlot => &[piece!("columns/own_slot")],
            Walk::Kept | Walk::Screening => unreachable!("only blocks are screened"),
        };
        let shared = [piece!("common/window"), piece!("common/operands"), piece!("common/pairs")];
        [&shared[..], &[self.loads, self.term, self.cost], walk].concat()
    }

    /// The pieces that take a block's product with this tile.
    fn block_pieces(self, tile: Tiling) -> Vec<&'static str> {
        let (operands, entry) = (piece!("common/operands"), piece!("blocks/entry"));
        match tile {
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

/// What a reduction sums beside the weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Payload {
    None,
    Cost,
    /// This many features, in registers: alone, or times the cost's slope.
    Features(usize),
    Slopes(usize),
    /// Any number of features, as a second product. Only blocks have it.
    Product {
        sloped: bool,
    },
    /// A column that each split draws, for inexact steps. Only blocks have it.
    Draw,
}

impl Payload {
    /// The sums that a thread keeps in registers for each row, beside that of the weights.
    pub fn channels(self) -> usize {
        match self {
            Payload::None | Payload::Product { .. } => 0,
            Payload::Cost | Payload::Draw => 1,
            Payload::Features(count) | Payload::Slopes(count) => count,
        }
    }
}

/// What fills a block of an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ArrayKernel {
    Product(Tiling),
    Blend,
    Gibbs,
    Transpose,
    Compare,
    Distort,
}

impl ArrayKernel {
    pub fn tile(self) -> Tiling {
        if let ArrayKernel::Product(tile) = self { tile } else { Tiling::Registers(1) }
    }
}

/// A kernel of `shaders/precise/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum PreciseKernel {
    Softmin,
    Best,
}

/// The pieces of a cost in wide numbers: the term of one coordinate, and the function of their sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct PreciseCost([&'static str; 2]);

impl PreciseCost {
    /// `None` for the costs that take a logarithm or are stored.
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

/// A kernel around a screened reduction: a file of `shaders/screen/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ScreenKernel {
    Drift,
    Renew,
    Adopt,
    Check { channels: usize },
    Tally,
    Inexact,
}

/// The kernels that run between the passes of an iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Control {
    /// The WGSL of each side's penalty.
    pub aprox: [&'static str; 2],
    /// The square root of its threads.
    pub fan: usize,
}

/// What such a kernel does for a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Duty {
    /// Translates, and takes a side's aprox.
    PlainUpdate(Side),
    /// The same on b, with the residual, the mixing and the stopping test.
    MixedUpdate,
    /// In a barycenter, fetches a's bias from the shared state, or leaves a side's softmin there.
    Scatter,
    Gather(Side),
}

/// One compiled variant. Its bindings are the parameters, the count of finished workgroups, one output and then the
/// inputs, with the state of the pass at 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Shader {
    Reduce { source: ScoreInput, walk: Walk, tile: Tiling, payload: Payload },
    MergeSums { channels: usize, is_batch: bool },
    MergeFeatures { is_batch: bool },
    MergeSoftmin { channels: usize, is_batch: bool },
    SearchTiles { source: ScoreInput, fan: usize },
    CountTiles,
    Iteration(Duty, Control),
    CombineBarycenter { fan: usize },
    Best(ScoreInput, Walk),
    Entries(ScoreInput, Walk),
    Axis,
    Store { source: ScoreInput, vec4s: usize },
    Screen(ScreenKernel),
    Halves,
    WriteRows,
    Precise { kind: PreciseKernel, cost: PreciseCost, walk: Walk, is_f64: bool },
    Array(ArrayKernel),
}

/// The pieces of a kernel, and the constants that they are compiled with.
struct Assembly {
    pieces: Vec<&'static str>,
    /// By side: the pieces in which `_own` stands for that side.
    side_pieces: [Vec<&'static str>; 2],
    vec4s: usize,
    dimension: usize,
    channels: usize,
    fan: usize,
    /// What must come before all else, for an optional feature.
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

    fn over_pairs(source: ScoreInput, walk: Walk, pieces: &[&[&'static str]]) -> Self {
        Self { dimension: source.unrolled, ..Self::of(&[&source.pieces(walk), &pieces.concat()]) }
    }

    fn wgsl(self) -> String {
        let mut text = piece!("common/prelude").to_owned() + &self.pieces.concat();
        for (pieces, [own, other]) in self.side_pieces.iter().zip([["_a", "_b"], ["_b", "_a"]]) {
            text += &pieces.concat().replace("_own", own).replace("_other", other);
        }
        // Comments are left out, as parsing is part of a first solve's time.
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

/// What a kernel with this tile starts with. WGSL has the side of matrix units in the names of their types.
fn preamble(tile: Tiling) -> String {
    let Tiling::MatrixUnits(side) = tile else { return String::new() };
    let aliases = [("Rows", "f16, A"), ("Columns", "f16, B"), ("Sums", "f32, C")]
        .map(|(name, kind)| format!("alias {name} = coop_mat{side}x{side}<{kind}>;\n"));
    format!("enable f16;\nenable wgpu_cooperative_matrix;\nconst SIDE = {side}u;\n{}", aliases.concat())
}

impl Shader {
    pub fn wgsl(self) -> String {
        let (window, workgroup, state) =
            (piece!("common/window"), piece!("common/workgroup"), piece!("passes/state"));
        let merge = [window, piece!("common/partials"), piece!("common/merged"), piece!("merge/entry")];
        match self {
            Shader::Reduce { source, walk, tile, payload } if tile.is_block() => {
                blocks(source, walk, tile, payload)
            }
            Shader::Reduce { source, walk, tile, payload } => {
                let sums = [piece!("common/partials"), piece!("reduce/sums"), piece!("channels/joined")];
                let assembly = Assembly::over_pairs(
                    source,
                    walk,
                    &[&pass_state(walk == Walk::OwnSlot), &sums, &reduction(tile, payload)],
                );
                Assembly { vec4s: tile.vec4s(), channels: payload.channels(), ..assembly }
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
                    dimension: source.unrolled,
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
                Assembly { vec4s, ..Assembly::over_pairs(source, Walk::All, &[&[piece!("store")]]) }
            }
            Shader::Screen(kernel) => screen(kernel),
            Shader::Precise { kind, cost, walk, is_f64 } => precise(kind, cost, walk, is_f64),
            Shader::WriteRows => Assembly::of(&[&[piece!("write_rows")]]),
            Shader::Halves => Assembly::of(&[&[piece!("halves")]]),
            Shader::Array(kernel) => Assembly {
                vec4s: kernel.tile().vec4s(),
                preamble: preamble(kernel.tile()),
                ..Assembly::of(&[&[piece!("arrays/block")], &array(kernel)])
            },
        }
        .wgsl()
    }
}

/// The pieces that give a kernel the state of its pass: the only one, or in a batch that of each row's problem.
fn pass_state(is_batch: bool) -> [&'static str; 2] {
    [piece!("passes/state"), if is_batch { piece!("passes/batch") } else { piece!("passes/single") }]
}

fn iteration(duty: Duty, Control { aprox, fan }: Control) -> Assembly {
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
        Duty::PlainUpdate(side) => side_pieces[side].extend([translation, piece!("iteration/plain_update")]),
        Duty::MixedUpdate => {
            side_pieces.iter_mut().for_each(|pieces| pieces.push(piece!("iteration/marginal_error")));
            side_pieces[Side::B].push(translation);
            pieces.extend([
                piece!("iteration/anderson"),
                piece!("iteration/defect_correction"),
                piece!("iteration/mixed_update"),
            ]);
        }
        Duty::Scatter => pieces.extend(links.into_iter().chain([piece!("barycenter/scatter")])),
        Duty::Gather(side) => {
            pieces.extend(links);
            side_pieces[side].push(piece!("barycenter/gather"));
        }
    }
    Assembly { side_pieces, fan, ..Assembly::of(&[&pieces]) }
}

/// The pieces of a reduction whose threads share nothing.
fn reduction(tile: Tiling, payload: Payload) -> Vec<&'static str> {
    if tile == Tiling::Centred {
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

/// A reduction in blocks of 64 rows by 64 columns.
fn blocks(source: ScoreInput, walk: Walk, tile: Tiling, payload: Payload) -> Assembly {
    let shared = [
        piece!("common/window"),
        piece!("common/pairs"),
        piece!("common/partials"),
        piece!("common/staging"),
    ];
    let reduce = [piece!("reduce/sums"), piece!("blocks/reduce")];
    let columns: &[&str] = match walk {
        Walk::Kept => &[piece!("screen/layout"), piece!("blocks/columns/kept")],
        Walk::Screening => &[piece!("screen/layout"), piece!("blocks/columns/screening")],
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
        vec4s: tile.vec4s(),
        channels: payload.channels(),
        preamble: preamble(tile),
        ..Assembly::of(&[
            &shared,
            &pass_state(walk == Walk::OwnSlot),
            &reduce,
            &source.block_pieces(tile),
            columns,
            sums,
        ])
    }
}

fn precise(kind: PreciseKernel, cost: PreciseCost, walk: Walk, is_f64: bool) -> Assembly {
    let pieces = [
        piece!("common/window"),
        piece!("precise/pairs"),
        if is_f64 { piece!("precise/f64") } else { piece!("precise/split") },
        if walk == Walk::Listed { piece!("columns/listed") } else { piece!("columns/all") },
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
        ScreenKernel::Inexact => (&[state, piece!("screen/sampled_softmin")], Payload::Draw.channels()),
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

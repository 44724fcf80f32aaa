//! Assembles a kernel's WGSL from the pieces in `shaders/`.

use crate::model::Side;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::lowering::kernels::Form;
use crate::ops::lowering::{BAND, STRIP};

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
pub(crate) enum Tile {
    /// Each holds this many quads of rows by a strip in registers, and loads its own operands.
    Registers(usize),
    /// A workgroup stages the operands of 64 rows by 64 columns in its memory.
    Staged,
    /// Each takes a band, relative to the band's first point. Only the softmin under the squared distance has it.
    Centred,
}

impl Tile {
    /// A thread's quads of rows.
    pub(super) fn quads(self) -> usize {
        match self {
            Tile::Registers(quads) => quads,
            Tile::Staged => 2,
            Tile::Centred => BAND / 4,
        }
    }

    /// A thread's quads in a kernel that stages nothing.
    pub(super) fn register_quads(self) -> usize {
        if let Tile::Registers(quads) = self { quads } else { 2 }
    }

    /// The threads of a workgroup that have rows of their own.
    pub(super) fn row_threads(self) -> usize {
        if self == Tile::Staged { STAGED_THREADS } else { WORKGROUP }
    }

    /// The splits of the columns that one workgroup covers. A reduction has a multiple of this many, each with partial
    /// sums of its own for every row.
    pub(super) fn workgroup_splits(self) -> usize {
        WORKGROUP / self.row_threads()
    }
}

/// Which strips a row visits: a file of `shaders/columns/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Walk {
    All,
    Listed,
    Masked,
    OwnSlot,
}

/// The pieces that score a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Source {
    loads: &'static str,
    term: &'static str,
    cost: &'static str,
    /// The dimension, if it is unrolled.
    unrolled: usize,
}

impl Source {
    /// Only for [`Walk::Listed`].
    pub const LISTED_COSTS: Self =
        Self { loads: piece!("sources/listed_costs"), term: "", cost: "", unrolled: 0 };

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
        };
        [&[piece!("common/window"), piece!("common/pairs"), self.loads, self.term, self.cost], walk].concat()
    }
}

/// What a reduction sums beside the weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Payload {
    None,
    Cost,
    Features(usize),
    Slopes(usize),
}

impl Payload {
    pub fn channels(self) -> usize {
        match self {
            Payload::None => 0,
            Payload::Cost => 1,
            Payload::Features(count) | Payload::Slopes(count) => count,
        }
    }
}

/// What fills a block of an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ArrayKernel {
    Product(Tile),
    Blend,
    Gibbs,
    Transpose,
    Compare,
    Distort,
}

impl ArrayKernel {
    pub fn tile(self) -> Tile {
        if let ArrayKernel::Product(tile) = self { tile } else { Tile::Registers(1) }
    }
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
pub(super) enum Kernel {
    Reduce { source: Source, walk: Walk, tile: Tile, payload: Payload },
    MergeSums { channels: usize },
    MergeSoftmin { is_batch: bool },
    SearchTiles { source: Source, fan: usize },
    CountTiles,
    Iteration(Duty, Control),
    CombineBarycenter { fan: usize },
    Best(Source, Walk),
    Entries(Source, Walk),
    Axis,
    Store { source: Source, walk: Walk, quads: usize },
    Survey { source: Source, quads: usize },
    Array(ArrayKernel),
}

/// The pieces of a kernel, and the constants that they are compiled with.
struct Assembly {
    pieces: Vec<&'static str>,
    /// By side: the pieces in which `_own` stands for that side.
    side_pieces: [Vec<&'static str>; 2],
    quads: usize,
    dimension: usize,
    channels: usize,
    fan: usize,
}

impl Assembly {
    fn of(pieces: &[&[&'static str]]) -> Self {
        Self {
            pieces: pieces.concat(),
            side_pieces: Default::default(),
            quads: 1,
            dimension: 4,
            channels: 0,
            fan: 8,
        }
    }

    fn over_pairs(source: Source, walk: Walk, pieces: &[&[&'static str]]) -> Self {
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
            ("QUADS", self.quads),
            ("DIMENSION", self.dimension),
            ("CHANNELS", self.channels),
            ("STRIP", STRIP),
            ("LANES", 4),
            ("HALVES", 2),
            ("STAGED_LINES", STAGED_LINES),
            ("MEMORY", ANDERSON_MEMORY),
        ];
        let mut wgsl: String =
            counts.iter().map(|(name, count)| format!("const {name} = {count}u;\n")).collect();
        wgsl += &format!("const FAN = {}u;\nconst DRIFT_MARGIN = {DRIFT_MARGIN:?};\n", self.fan);

        wgsl + &unrolled(&code, &counts)
    }
}

impl Kernel {
    pub fn wgsl(self) -> String {
        let (window, workgroup, state) =
            (piece!("common/window"), piece!("common/workgroup"), piece!("passes/state"));
        let pass =
            |is_batch| [state, if is_batch { piece!("passes/batch") } else { piece!("passes/single") }];
        let merge = [window, piece!("common/partials"), piece!("common/merged")];
        match self {
            Kernel::Reduce { source, walk, tile, payload } => {
                let sums = [piece!("common/partials"), piece!("reduce/sums")];
                let assembly = Assembly::over_pairs(
                    source,
                    walk,
                    &[&pass(walk == Walk::OwnSlot), &sums, &reduction(tile, payload)],
                );
                Assembly { quads: tile.quads(), channels: payload.channels(), ..assembly }
            }
            Kernel::MergeSums { channels } => {
                Assembly { channels, ..Assembly::of(&[&merge, &pass(false), &[piece!("merge/sums")]]) }
            }
            Kernel::MergeSoftmin { is_batch } => {
                Assembly::of(&[&merge, &pass(is_batch), &[piece!("merge/softmin")]])
            }
            Kernel::SearchTiles { source, fan } => {
                let own = [
                    window,
                    workgroup,
                    source.term,
                    source.cost,
                    piece!("tiles/format"),
                    piece!("tiles/search"),
                ];
                Assembly { quads: 4, dimension: source.unrolled, fan, ..Assembly::of(&[&pass(false), &own]) }
            }
            Kernel::CountTiles => {
                Assembly::of(&[&[state, workgroup, piece!("tiles/format"), piece!("tiles/count")]])
            }
            Kernel::Iteration(duty, control) => iteration(duty, control),
            Kernel::CombineBarycenter { fan } => {
                let shared = [
                    workgroup,
                    piece!("aprox/common"),
                    piece!("iteration/stop"),
                    piece!("iteration/anderson"),
                ];
                Assembly {
                    fan,
                    ..Assembly::of(&[&shared, &[piece!("barycenter/progress"), piece!("barycenter/combine")]])
                }
            }
            Kernel::Best(source, walk) => {
                Assembly::over_pairs(source, walk, &[&[piece!("common/scan"), piece!("best")]])
            }
            Kernel::Entries(source, walk) => {
                Assembly::over_pairs(source, walk, &[&[piece!("common/scan"), piece!("entries")]])
            }
            Kernel::Axis => Assembly { quads: 4, ..Assembly::of(&[&pass(false), &[piece!("axis")]]) },
            Kernel::Store { source, walk, quads } => {
                Assembly { quads, ..Assembly::over_pairs(source, walk, &[&[piece!("store")]]) }
            }
            Kernel::Survey { source, quads } => {
                Assembly { quads, ..Assembly::over_pairs(source, Walk::All, &[&[piece!("survey")]]) }
            }
            Kernel::Array(kernel) => Assembly {
                quads: kernel.tile().quads(),
                ..Assembly::of(&[&[piece!("arrays/block")], &array(kernel)])
            },
        }
        .wgsl()
    }
}

fn iteration(duty: Duty, Control { aprox, fan }: Control) -> Assembly {
    let mut pieces = vec![
        piece!("passes/state"),
        piece!("common/workgroup"),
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
            pieces.extend([piece!("iteration/anderson"), piece!("iteration/mixed_update")]);
        }
        Duty::Scatter => pieces.extend(links.into_iter().chain([piece!("barycenter/scatter")])),
        Duty::Gather(side) => {
            pieces.extend(links);
            side_pieces[side].push(piece!("barycenter/gather"));
        }
    }
    Assembly { side_pieces, fan, ..Assembly::of(&[&pieces]) }
}

fn reduction(tile: Tile, payload: Payload) -> Vec<&'static str> {
    let channels = match payload {
        Payload::None => vec![piece!("channels/none")],
        Payload::Cost => vec![piece!("channels/cost")],
        Payload::Features(_) => vec![piece!("channels/feature_sums"), piece!("channels/features")],
        Payload::Slopes(_) => vec![piece!("channels/feature_sums"), piece!("channels/slopes")],
    };
    match tile {
        Tile::Registers(_) => {
            [channels, vec![piece!("reduce/online"), piece!("reduce/registers"), piece!("reduce/entry")]]
                .concat()
        }
        Tile::Staged => vec![piece!("reduce/online"), piece!("common/staged"), piece!("reduce/staged")],
        Tile::Centred => vec![piece!("reduce/centred"), piece!("reduce/entry")],
    }
}

fn array(kernel: ArrayKernel) -> Vec<&'static str> {
    let (entry, params) = (piece!("arrays/tile"), piece!("arrays/product_params"));
    match kernel {
        ArrayKernel::Product(Tile::Staged) => {
            vec![params, piece!("costs/product"), piece!("common/staged"), piece!("arrays/staged_product")]
        }
        ArrayKernel::Product(_) => vec![entry, params, piece!("arrays/product")],
        ArrayKernel::Blend => vec![entry, piece!("arrays/blend")],
        ArrayKernel::Gibbs => vec![entry, piece!("arrays/gibbs")],
        ArrayKernel::Transpose => vec![entry, piece!("arrays/transpose")],
        ArrayKernel::Compare => vec![entry, piece!("arrays/compare")],
        ArrayKernel::Distort => vec![entry, piece!("arrays/distort")],
    }
}

/// Unrolls each loop `for (var i = 0u; i < NAME; i++) { … }` whose bound is one of `counts`, which must have no `break`
/// or `continue`. The code means the same either way, but naga adds a counter to every loop, which keeps a driver from
/// unrolling it and so from holding the arrays that it indexes in registers.
fn unrolled(code: &str, counts: &[(&str, usize)]) -> String {
    const LOOP: &str = "for (var ";
    let (mut result, mut rest) = (String::new(), code);
    while let Some((before, after)) = rest.split_once(LOOP) {
        result += before;
        let variable = after.split(' ').next().unwrap_or_default();
        let counted = counts.iter().find_map(|&(name, count)| {
            let header = format!("{variable} = 0u; {variable} < {name}; {variable}++) {{");
            Some((after.strip_prefix(&header)?, count))
        });
        let Some((body_onwards, count)) = counted else {
            result += LOOP;
            rest = after;
            continue;
        };
        let (body, after_body) = body_onwards.split_at(block_length(body_onwards));
        let body = unrolled(body, counts);
        result.extend((0..count).map(|index| format!("{{ const {variable} = {index}u;{body}\n")));
        rest = after_body;
    }
    result + rest
}

/// The bytes from just inside a block's opening brace to just past its closing one.
fn block_length(code: &str) -> usize {
    let mut depth = 1;
    let closing = code.find(|letter| {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        depth == 0
    });
    closing.map_or(code.len(), |at| at + 1)
}

//! Assembles a kernel's WGSL from the pieces in `shaders/`.

use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::Form;

macro_rules! piece {
    ($path:literal) => {
        include_str!(concat!("../../../shaders/", $path, ".wgsl"))
    };
}

/// Threads per workgroup, as in `prelude.wgsl`.
pub(super) const WORKGROUP: usize = 64;

/// The pieces that walk the columns and score a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Source {
    pieces: [&'static str; 4],
    /// The dimension, if it is unrolled.
    unrolled: usize,
}

impl Source {
    pub fn new(form: Form, dimension: usize, listed: bool) -> Self {
        let columns = if listed { piece!("columns/listed") } else { piece!("columns/all") };
        let (term, cost) = match form {
            Form::Stored => return Self { pieces: [columns, piece!("sources/stored"), "", ""], unrolled: 0 },
            Form::BlockDiagonal => {
                return Self { pieces: [columns, piece!("sources/block_diagonal"), "", ""], unrolled: 0 };
            }
            Form::Inner => (piece!("costs/product"), piece!("costs/identity")),
            Form::Square => (piece!("costs/difference"), piece!("costs/identity")),
            Form::Root => (piece!("costs/difference"), piece!("costs/root")),
            Form::Power(_) => (piece!("costs/difference"), piece!("costs/power")),
            Form::Wfr => (piece!("costs/difference"), piece!("costs/wfr")),
        };
        if dimension <= LOW_DIMENSION {
            Self { pieces: [columns, piece!("sources/low"), term, cost], unrolled: dimension }
        } else {
            Self { pieces: [columns, piece!("sources/high"), term, cost], unrolled: 0 }
        }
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
    /// A thread's quads under a tile. Channels take the registers that rows would.
    pub fn quads(self, tile: usize) -> usize {
        match self.channels() {
            0 => tile,
            1..=4 => tile.min(2),
            _ => 1,
        }
    }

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
    Product { quads: usize },
    Blend,
    Gibbs,
    Transpose,
    Compare,
    Distort,
}

impl ArrayKernel {
    /// A thread's rows, in fours.
    pub fn quads(self) -> usize {
        if let ArrayKernel::Product { quads } = self { quads } else { 1 }
    }
}

/// One compiled variant. Its bindings are the parameters, the count of finished workgroups, one output, then the inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kernel {
    Reduce {
        source: Source,
        quads: usize,
        payload: Payload,
    },
    Merge {
        channels: usize,
    },
    /// With the WGSL of a penalty's aprox.
    Update(&'static str),
    Best(Source),
    Entries(Source),
    Axis,
    Store {
        source: Source,
        quads: usize,
    },
    Array(ArrayKernel),
}

impl Kernel {
    pub fn wgsl(self) -> String {
        let (partials, merged, scan) =
            (piece!("common/partials"), piece!("common/merged"), piece!("common/scan"));
        let (source, quads, channels, own) = match self {
            Kernel::Reduce { source, quads, payload } => {
                let values = match payload {
                    Payload::None => piece!("channels/none"),
                    Payload::Cost => piece!("channels/cost"),
                    Payload::Features(_) => piece!("channels/features"),
                    Payload::Slopes(_) => piece!("channels/slopes"),
                };
                (Some(source), quads, payload.channels(), vec![partials, values, piece!("reduce")])
            }
            Kernel::Merge { channels } => (None, 1, channels, vec![partials, merged, piece!("merge")]),
            Kernel::Update(aprox) => (None, 1, 0, vec![partials, merged, aprox, piece!("update")]),
            Kernel::Best(source) => (Some(source), 1, 0, vec![scan, piece!("best")]),
            Kernel::Entries(source) => (Some(source), 1, 0, vec![scan, piece!("entries")]),
            Kernel::Axis => (None, 4, 0, vec![piece!("axis")]),
            Kernel::Store { source, quads } => (Some(source), quads, 0, vec![piece!("store")]),
            Kernel::Array(fill) => {
                let own = match fill {
                    ArrayKernel::Product { .. } => piece!("arrays/product"),
                    ArrayKernel::Blend => piece!("arrays/blend"),
                    ArrayKernel::Gibbs => piece!("arrays/gibbs"),
                    ArrayKernel::Transpose => piece!("arrays/transpose"),
                    ArrayKernel::Compare => piece!("arrays/compare"),
                    ArrayKernel::Distort => piece!("arrays/distort"),
                };
                (None, fill.quads(), 0, vec![piece!("arrays/tile"), own])
            }
        };
        let mut pieces = vec![piece!("common/prelude")];
        if let Some(source) = source {
            pieces.push(piece!("common/pairs"));
            pieces.extend(source.pieces);
        }
        pieces.extend(own);

        let loops =
            [("$r", quads), ("$c", STRIP), ("$k", source.map_or(4, |s| s.unrolled)), ("$f", channels)];
        let mut wgsl = format!("const QUADS = {quads}u;\nconst CHANNELS = {channels}u;\n");
        pieces.iter().flat_map(|piece| piece.lines()).for_each(|line| unroll(line, &loops, &mut wgsl));
        wgsl
    }
}

/// Repeats a line for every value of each loop variable that it names.
fn unroll(line: &str, loops: &[(&str, usize)], wgsl: &mut String) {
    match loops.iter().find(|(name, _)| line.contains(name)) {
        Some(&(name, count)) => {
            (0..count).for_each(|i| unroll(&line.replace(name, &i.to_string()), loops, wgsl))
        }
        None => wgsl.extend([line, "\n"]),
    }
}

//! Many small geometries on the GPU as one, so that their passes share dispatches.
//!
//! Each geometry takes a slot of the same number of points on both sides, and a block-diagonal pattern keeps
//! its rows to its own columns.

use std::sync::Arc;

use super::device::Engine;
use super::gpu::{Context, Resident};
use super::lowered::kernels::{Channels, FAR, Form, KernelPass, Kernels, STRIP};
use super::lowered::pattern::{BAND, Pattern};
use super::lowered::{Demands, Lowering, Points};
use super::remote::remote_points;
use super::{Device, Pass};
use crate::error::Result;
use crate::model::{Geometry, Side};

/// A larger problem gains little from company.
const LARGEST_SLOT: usize = 512;
/// The most coordinates on a side of one stack: 256 MiB.
const MOST_NUMBERS: usize = 1 << 26;

/// A geometry that can go into a stack.
pub(crate) struct Layer {
    lowering: Lowering,
    slot: usize,
    /// At the problem's own ε. It is the same for all problems under most costs.
    sharpness: f64,
}

impl Layer {
    /// `None` if it is too large, or has points that f32 alone would get wrong.
    pub fn new(geometry: &Geometry, weights: [&[f64]; 2], demands: Demands) -> Option<Self> {
        let slot = weights[0].len().max(weights[1].len()).next_power_of_two().max(BAND);
        let suits =
            slot <= LARGEST_SLOT && remote_points(geometry, weights, demands).iter().all(Vec::is_empty);
        suits.then(|| {
            let lowering = Lowering::new(geometry, weights, demands, Resident::ROUNDOFF);
            Self { sharpness: lowering.units.sharpness(demands.epsilon), lowering, slot }
        })
    }

    /// Layers stack if these agree: the form, the dimension and the slot. So must their sharpness.
    fn shape(&self) -> (Form, usize, usize) {
        match self.lowering.form() {
            Form::Stored => (Form::Stacked, self.slot, self.slot),
            form => (form, self.lowering.dimension(Side::A), self.slot),
        }
    }

    /// Sorts labelled layers into groups that each make a stack.
    pub fn groups<L>(layers: impl Iterator<Item = (L, Layer)>) -> Vec<Vec<(L, Layer)>> {
        let mut groups: Vec<Vec<(L, Layer)>> = Vec::new();
        for (label, layer) in layers {
            let (shape, numbers) = (layer.shape(), layer.shape().1 * layer.slot);
            match groups.iter_mut().rfind(|group| {
                (group[0].1.shape(), group[0].1.sharpness) == (shape, layer.sharpness)
                    && (group.len() + 1) * numbers <= MOST_NUMBERS
            }) {
                Some(group) => group.push((label, layer)),
                None => groups.push(vec![(label, layer)]),
            }
        }
        groups
    }
}

struct Layers(Vec<Layer>);

impl Points for Layers {
    fn form(&self) -> Form {
        self.0[0].shape().0
    }

    fn len(&self, _: Side) -> usize {
        self.0.len() * self.0[0].slot
    }

    fn dimension(&self, _: Side) -> usize {
        self.0[0].shape().1
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        let slot = self.0[0].slot;
        let (lowering, point) = (&self.0[point / slot].lowering, point % slot);
        if point < lowering.len(side) && k < lowering.dimension(side) {
            lowering.coordinate(side, point, k)
        } else {
            0.0
        }
    }
}

pub(crate) struct Stack {
    resident: Resident,
    layers: Layers,
}

impl Stack {
    pub fn suits(device: &Device) -> bool {
        matches!(device.engine, Engine::Gpu(_))
    }

    /// One of [`Layer::groups`], on a GPU. Other devices have no stacks.
    pub fn new(device: &Device, layers: Vec<Layer>) -> Option<Result<Self>> {
        let Engine::Gpu(context) = &device.engine else { return None };
        Some(Self::upload(context, Layers(layers)))
    }

    fn upload(context: &Arc<Context>, layers: Layers) -> Result<Self> {
        Ok(Self { resident: Resident::new(context, &layers, false)?, layers })
    }

    /// Takes a pass for each layer that wants one, and runs the largest set that can share dispatches, at the
    /// largest ε first. It returns those layers with their softmins.
    pub fn softmins(&self, passes: &[(usize, Pass)]) -> Result<Vec<(usize, Vec<f64>)>> {
        let (layers, slot) = (&self.layers.0, self.layers.0[0].slot);
        // b's passes go first, after which all the layers want a's together.
        let key = |&(layer, pass): &(usize, Pass)| {
            (layers[layer].lowering.units.sharpness(pass.epsilon), pass.side)
        };
        let earliest =
            passes.iter().map(key).min_by(|x, y| x.0.total_cmp(&y.0).then((y.1 as u8).cmp(&(x.1 as u8))));
        let Some((sharpness, side)) = earliest else { return Ok(Vec::new()) };

        let len = self.layers.len(side);
        let mut bias = vec![-FAR; len];
        let mut pattern =
            Pattern { lists: vec![0..0; len / BAND], strips: (0..(len / STRIP) as u32).collect() };
        let mut chosen = Vec::new();
        for &(layer, pass) in passes.iter().filter(|pass| key(pass) == (sharpness, side)) {
            let (lowering, first) = (&layers[layer].lowering, layer * slot);
            let scaled = lowering.units.scale(pass);
            bias[first..][..scaled.bias.len()].copy_from_slice(&scaled.bias);
            pattern.lists[first / BAND..][..lowering.len(side).div_ceil(BAND)]
                .fill(first / STRIP..(first + scaled.bias.len()).div_ceil(STRIP));
            chosen.push((layer, pass.epsilon, scaled.level));
        }
        let pass = KernelPass { side, sharpness, slack: 0.0, bias: &bias, pattern: Some(&Arc::new(pattern)) };
        let reduction = self.resident.reduce(pass, Channels::None)?;
        let softmin = |(layer, epsilon, level): (usize, f64, f64)| {
            (
                layer,
                layers[layer].lowering.units.softmin(side, level, epsilon, &reduction[2 * layer * slot..]),
            )
        };
        Ok(chosen.into_iter().map(softmin).collect())
    }
}

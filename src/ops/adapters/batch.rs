//! Many small geometries as one, so that their passes share dispatches.
//!
//! Each geometry takes a slot of the same number of points on both sides, and a block-diagonal pattern keeps
//! its rows to its own columns.

use std::sync::Arc;

use super::far_points::far_points;
use crate::error::Result;
use crate::model::{Geometry, Side};
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Channels, FAR, Form, KernelPass, Kernels};
use crate::ops::lowering::{BAND, Coordinates, LoweredGeometry, STRIP, TilePattern};
use crate::ops::{Accuracy, Pass};

/// Above this many points a side one problem fills the device, so batching saves nothing.
const LARGEST_SLOT: usize = 512;
/// The most coordinates on a side of one batch: 256 MiB.
const MAX_NUMBERS: usize = 1 << 26;

/// A geometry that can go into a batch.
pub(crate) struct BatchMember {
    geometry: LoweredGeometry,
    /// Its points a side, padded to a power of two.
    slot: usize,
    /// At the problem's own ε. It is the same for all problems under most costs.
    sharpness: f64,
}

impl BatchMember {
    /// `None` if it is too large, or has points that f32 alone would get wrong.
    pub fn new(geometry: &Geometry, weights: [&[f64]; 2], accuracy: Accuracy) -> Option<Self> {
        let slot = weights[0].len().max(weights[1].len()).next_power_of_two().max(BAND);
        let suits = slot <= LARGEST_SLOT && far_points(geometry, weights, accuracy).iter().all(Vec::is_empty);
        suits.then(|| {
            let geometry = LoweredGeometry::new(geometry, weights, accuracy, f32::ROUNDOFF);
            Self { sharpness: geometry.units.sharpness(accuracy.epsilon), geometry, slot }
        })
    }

    /// The form, the dimension and the slot, which all the members of a batch share, as they do their sharpness.
    fn shape(&self) -> (Form, usize, usize) {
        match self.geometry.form() {
            Form::Stored => (Form::BlockDiagonal, self.slot, self.slot),
            form => (form, self.geometry.dimension(Side::A), self.slot),
        }
    }

    /// Sorts labelled members into groups that each make a batch.
    pub fn groups<L>(members: impl Iterator<Item = (L, BatchMember)>) -> Vec<Vec<(L, BatchMember)>> {
        let mut groups: Vec<Vec<(L, BatchMember)>> = Vec::new();
        for (label, member) in members {
            let (shape, numbers) = (member.shape(), member.shape().1 * member.slot);
            match groups.iter_mut().rfind(|group| {
                (group[0].1.shape(), group[0].1.sharpness) == (shape, member.sharpness)
                    && (group.len() + 1) * numbers <= MAX_NUMBERS
            }) {
                Some(group) => group.push((label, member)),
                None => groups.push(vec![(label, member)]),
            }
        }
        groups
    }
}

/// The members side by side, each padded to its slot.
pub(crate) struct Members(Vec<BatchMember>);

impl Coordinates for Members {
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
        let (geometry, point) = (&self.0[point / slot].geometry, point % slot);
        if point < geometry.len(side) && k < geometry.dimension(side) {
            geometry.coordinate(side, point, k)
        } else {
            0.0
        }
    }
}

pub(crate) struct Batch {
    kernels: Box<dyn Kernels<Float = f32>>,
    members: Members,
}

impl Batch {
    /// Uploads one of [`BatchMember::groups`].
    pub fn new<K: Kernels<Float = f32> + 'static>(
        members: Vec<BatchMember>,
        upload: impl FnOnce(&Members) -> Result<K>,
    ) -> Result<Self> {
        let members = Members(members);
        Ok(Self { kernels: Box::new(upload(&members)?), members })
    }

    /// Takes the pass that each member waits for, and runs those that share the side and the sharpness of the one
    /// that is furthest behind. It returns those members with their softmins.
    pub fn softmins(&self, passes: &[(usize, Pass)]) -> Result<Vec<(usize, Vec<f64>)>> {
        let (members, slot) = (&self.members.0, self.members.0[0].slot);
        // b's passes go first, after which all the members want a's together.
        let key = |&(member, pass): &(usize, Pass)| {
            (members[member].geometry.units.sharpness(pass.epsilon), pass.side)
        };
        let earliest =
            passes.iter().map(key).min_by(|x, y| x.0.total_cmp(&y.0).then((y.1 as u8).cmp(&(x.1 as u8))));
        let Some((sharpness, side)) = earliest else { return Ok(Vec::new()) };

        let len = self.members.len(side);
        let mut bias = vec![-FAR; len];
        let mut pattern =
            TilePattern { lists: vec![0..0; len / BAND], strips: (0..(len / STRIP) as u32).collect() };
        let mut chosen = Vec::new();
        for &(member, pass) in passes.iter().filter(|pass| key(pass) == (sharpness, side)) {
            let (geometry, first) = (&members[member].geometry, member * slot);
            let scaled = geometry.units.scale(pass);
            bias[first..][..scaled.bias.len()].copy_from_slice(&scaled.bias);
            pattern.lists[first / BAND..][..geometry.len(side).div_ceil(BAND)]
                .fill(first / STRIP..(first + scaled.bias.len()).div_ceil(STRIP));
            chosen.push((member, pass.epsilon, scaled.level));
        }
        let pass = KernelPass {
            side,
            sharpness,
            truncation_tolerance: 0.0,
            bias: &bias,
            pattern: Some(&Arc::new(pattern)),
        };
        let reduction = self.kernels.reduce(pass, Channels::None)?;
        let softmin = |(member, epsilon, level): (usize, f64, f64)| {
            (
                member,
                members[member].geometry.units.softmin(side, level, epsilon, &reduction[2 * member * slot..]),
            )
        };
        Ok(chosen.into_iter().map(softmin).collect())
    }
}

//! Many small geometries as one, so that their iterations share dispatches.
//!
//! Each geometry takes a slot of the same number of points on both sides, and its rows visit only its own columns.

use super::far_points::far_points;
use crate::error::Result;
use crate::model::{Penalty, Side};

use crate::ops::lowering::iteration::LoopKernels;
use crate::ops::lowering::kernels::Form;
use crate::ops::lowering::{BAND, Coordinates, LoweredGeometry};
use crate::ops::resident::{Frame, Resident};

use crate::ops::{Accuracy, Prepared};
use crate::strategy::Strategy;

/// A problem that can go into a batch.
pub(crate) struct BatchMember {
    geometry: LoweredGeometry,
    shape: Shape,
    tolerance: f64,
}

/// What all the members of a batch share, as their kernels are compiled for it.
#[derive(Clone, Copy, PartialEq)]
struct Shape {
    form: Form,
    dimension: usize,
    /// Points a side, padded to a power of two.
    slot: usize,
    aprox: [&'static str; 2],
}

impl BatchMember {
    /// `None` if it has points that f32 alone would get wrong. `strategy` is for its dense passes on the GPU.
    pub fn new(
        prepared: &Prepared,
        penalties: &[Penalty; 2],
        accuracy: Accuracy,
        strategy: &Strategy,
    ) -> Option<Self> {
        let [rows, columns] = strategy.shape.lens;
        let slot = rows.max(columns).next_power_of_two().max(BAND);
        far_points(prepared, accuracy).iter().all(Vec::is_empty).then(|| {
            let geometry = LoweredGeometry::new(prepared, accuracy, strategy);
            let (form, dimension) = match geometry.form() {
                Form::Stored => (Form::BlockDiagonal, slot),
                form => (form, geometry.dimension(Side::A)),
            };
            let aprox = penalties.each_ref().map(|penalty| penalty.at(0).aprox_shader());
            Self { geometry, shape: Shape { form, dimension, slot, aprox }, tolerance: accuracy.tolerance }
        })
    }

    /// Sorts labelled members into groups that each make a batch of at most `capacity(dimension)` points a side. A
    /// member that is past that by itself is left out.
    pub fn groups<L>(
        members: impl Iterator<Item = (L, BatchMember)>,
        capacity: impl Fn(usize) -> usize,
    ) -> Vec<Vec<(L, BatchMember)>> {
        let mut groups: Vec<Vec<(L, BatchMember)>> = Vec::new();
        for (label, member) in members {
            let most = capacity(member.shape.dimension) / member.shape.slot;
            match groups.iter_mut().rfind(|group| group[0].1.shape == member.shape && group.len() < most) {
                Some(group) => group.push((label, member)),
                None if most > 0 => groups.push(vec![(label, member)]),
                None => {}
            }
        }
        groups
    }
}

/// The members side by side, each padded to its slot.
pub(crate) struct Members(Vec<BatchMember>);

impl Coordinates for Members {
    fn form(&self) -> Form {
        self.0[0].shape.form
    }

    fn len(&self, _: Side) -> usize {
        self.0.len() * self.0[0].shape.slot
    }

    fn dimension(&self, _: Side) -> usize {
        self.0[0].shape.dimension
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        let slot = self.0[0].shape.slot;
        let (geometry, point) = (&self.0[point / slot].geometry, point % slot);
        if point < geometry.len(side) && k < geometry.dimension(side) {
            geometry.coordinate(side, point, k)
        } else {
            0.0
        }
    }
}

pub(crate) struct Batch {
    kernels: Box<dyn LoopKernels>,
    members: Members,
}

impl Batch {
    /// Uploads one of [`BatchMember::groups`]. `upload` also gets the tolerance and the slot.
    pub fn new<K: LoopKernels + 'static>(
        members: Vec<BatchMember>,
        upload: impl FnOnce(&Members, f64, usize) -> Result<K>,
    ) -> Result<Self> {
        let (tolerance, slot, members) = (members[0].tolerance, members[0].shape.slot, Members(members));
        Ok(Self { kernels: Box::new(upload(&members, tolerance, slot)?), members })
    }

    pub fn resident(&self) -> Resident<'_> {
        Resident::new(
            &*self.kernels,
            self.members.0.iter().map(|member| Frame::of(&member.geometry.units)).collect(),
        )
    }
}

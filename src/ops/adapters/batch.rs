//! Many small geometries as one, so that their iterations and passes share dispatches.
//!
//! Each geometry takes a slot of the same number of points on both sides, and its rows visit only its own columns.

use rayon::prelude::*;

use super::far_points::far_points;
use crate::error::Result;
use crate::model::{Penalty, Side};
use crate::numeric::Matrix;
use crate::ops::lowering::kernels::{BatchKernels, BatchSlot, Channels, FAR, Form};
use crate::ops::lowering::{BLOCK, Coordinates, LoweredGeometry, ScaledPass, TILE_ROWS, Units};
use crate::ops::resident::{Resident, ResidentUnits};
use crate::ops::{Accuracy, Features, Pass, Prepared};
use crate::strategy::Strategy;

/// A problem that can go into a batch.
pub(crate) struct BatchMember {
    geometry: LoweredGeometry,
    shape: BatchShape,
    tolerance: f64,
}

/// What all the members of a batch share, as their kernels are compiled for it.
#[derive(Clone, Copy, PartialEq)]
struct BatchShape {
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
        // No block of pairs may span two slots.
        let least_slot = if strategy.shape.is_high_dimension() { BLOCK } else { TILE_ROWS };
        let slot = rows.max(columns).next_power_of_two().max(least_slot);
        far_points(prepared, accuracy).iter().all(Vec::is_empty).then(|| {
            let geometry = LoweredGeometry::new(prepared, accuracy, strategy);
            let (form, dimension) = match geometry.form() {
                Form::Stored => (Form::BlockDiagonal, slot),
                form => (form, geometry.dimension(Side::A)),
            };
            let aprox = penalties.each_ref().map(|penalty| penalty.at(0).aprox_shader());
            Self {
                geometry,
                shape: BatchShape { form, dimension, slot, aprox },
                tolerance: accuracy.tolerance,
            }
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

impl Members {
    fn slot(&self) -> usize {
        self.0[0].shape.slot
    }

    fn units(&self, member: usize) -> &Units {
        &self.0[member].geometry.units
    }

    /// Each member's numbers, padded to its slot.
    fn side_by_side(&self, numbers: impl Iterator<Item = impl AsRef<[f64]>>, padding: f64) -> Vec<f64> {
        let mut all = vec![padding; self.0.len() * self.slot()];
        for (slot, own) in all.chunks_mut(self.slot()).zip(numbers) {
            slot[..own.as_ref().len()].copy_from_slice(own.as_ref());
        }
        all
    }
}

impl Coordinates for Members {
    fn form(&self) -> Form {
        self.0[0].shape.form
    }

    fn len(&self, _: Side) -> usize {
        self.0.len() * self.slot()
    }

    fn dimension(&self, _: Side) -> usize {
        self.0[0].shape.dimension
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        let slot = self.slot();
        let (geometry, point) = (&self.0[point / slot].geometry, point % slot);
        if point < geometry.len(side) && k < geometry.dimension(side) {
            geometry.coordinate(side, point, k)
        } else {
            0.0
        }
    }
}

/// Geometries that share a device's dispatches. Its methods are [`Operators`](crate::ops::Operators) for all the members at
/// once, on passes over one side. Each takes and gives an entry for every member, which is `None` if that sits the pass out.
pub(crate) struct Batch {
    kernels: Box<dyn BatchKernels>,
    members: Members,
}

impl Batch {
    /// Uploads one of [`BatchMember::groups`]. `upload` also gets the tolerance and the slot.
    pub fn new<K: BatchKernels + 'static>(
        members: Vec<BatchMember>,
        upload: impl FnOnce(&Members, f64, usize) -> Result<K>,
    ) -> Result<Self> {
        let (tolerance, slot, members) = (members[0].tolerance, members[0].shape.slot, Members(members));
        Ok(Self { kernels: Box::new(upload(&members, tolerance, slot)?), members })
    }

    pub fn resident(&self) -> Resident<'_> {
        Resident::new(
            &*self.kernels,
            self.members.0.iter().map(|member| ResidentUnits::of(&member.geometry.units)).collect(),
        )
    }

    pub fn softmins(&self, passes: &[Option<Pass>]) -> Result<Vec<Option<Vec<f64>>>> {
        self.reduce(passes, Channels::None, |member, pass, level, sums| {
            self.members.units(member).softmin(pass.side, level, pass.epsilon, sums)
        })
    }

    pub fn mean_costs(&self, passes: &[Option<Pass>]) -> Result<Vec<Option<Vec<f64>>>> {
        let own = |(member, pass): (usize, &Option<Pass>)| {
            pass.map_or(Vec::new(), |pass| self.members.units(member).cost_offsets(pass.side))
        };
        let offsets = self.members.side_by_side(passes.iter().enumerate().map(own), 0.0);
        self.reduce(passes, Channels::Cost { offsets: &offsets }, |member, pass, _, sums| {
            self.members.units(member).mean_cost(pass.side, sums)
        })
    }

    /// All the members must have as many features, and have them sloped or not.
    pub fn averages(&self, requests: &[Option<(Pass, Features)>]) -> Result<Vec<Option<Matrix>>> {
        let Some(&(_, shared)) = requests.iter().flatten().next() else {
            return Ok(vec![None; requests.len()]);
        };
        let scales: Vec<Vec<f64>> = requests
            .par_iter()
            .map(|request| request.map_or(Vec::new(), |(pass, features)| features.scales(pass.bias.len())))
            .collect();
        let slot = self.members.slot();
        let value = |point: usize, k: usize| {
            let (member, j) = (point / slot, point % slot);
            match &requests[member] {
                Some((pass, features)) if j < pass.bias.len() => (features.value)(j, k) / scales[member][k],
                _ => 0.0,
            }
        };
        let passes: Vec<Option<Pass>> =
            requests.iter().map(|request| request.map(|(pass, _)| pass)).collect();
        self.reduce(
            &passes,
            Channels::Features(Features { value: &value, ..shared }),
            |member, pass, _, sums| {
                self.members.units(member).means(pass.side, sums.to_vec(), &scales[member], shared.sloped)
            },
        )
    }

    /// `raise` gets a member's number, its pass, the level that was taken out of its bias, and its rows of the reduction.
    fn reduce<T: Send>(
        &self,
        passes: &[Option<Pass>],
        channels: Channels,
        raise: impl Fn(usize, Pass, f64, &[f64]) -> T + Sync,
    ) -> Result<Vec<Option<T>>> {
        let Some(&Pass { side, .. }) = passes.iter().flatten().next() else {
            return Ok(passes.iter().map(|_| None).collect());
        };
        let members = &self.members;
        let scaled: Vec<Option<ScaledPass>> = passes
            .par_iter()
            .enumerate()
            .map(|(member, pass)| Some(members.units(member).scale((*pass)?)))
            .collect();
        let slot_of = |(member, scaled): (&BatchMember, &Option<ScaledPass>)| match scaled {
            Some(ScaledPass { inverse_temperature, bias, .. }) => BatchSlot {
                inverse_temperature: *inverse_temperature,
                rows: member.geometry.len(side),
                columns: bias.len(),
            },
            None => BatchSlot { inverse_temperature: 1.0, rows: 0, columns: 0 },
        };
        let slots: Vec<BatchSlot> = members.0.iter().zip(&scaled).map(slot_of).collect();
        let biases = scaled.iter().map(|scaled| scaled.as_ref().map_or(&[][..], |scaled| &scaled.bias));
        let sums = self.kernels.reduce_slots(side, &slots, &members.side_by_side(biases, -FAR), channels)?;

        let own_result = |(member, sums): (usize, &[f64])| {
            let own = &sums[..slots[member].rows * channels.width()];
            Some(raise(member, passes[member]?, scaled[member].as_ref()?.level, own))
        };
        Ok(sums.par_chunks(members.slot() * channels.width()).enumerate().map(own_result).collect())
    }
}

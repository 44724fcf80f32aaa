//! Packs many small geometries into one, so that their iterations and passes share GPU dispatches.
//!
//! Each geometry occupies a *slot*, padded to the same number of points on both sides. Its rows visit only
//! the columns of its own slot.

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

/// One problem's geometry in kernel units, ready to be packed into a [`Batch`].
pub(crate) struct BatchMember {
    geometry: LoweredGeometry,
    shape: BatchShape,
    tolerance: f64,
}

/// The properties that all members of a batch must share, because the batch's kernels are compiled for them.
#[derive(Clone, Copy, PartialEq)]
struct BatchShape {
    form: Form,
    dimension: usize,
    /// The number of points that each problem of a GPU batch is padded to on each side. It is a power of two.
    slot: usize,
    /// The WGSL source of each side's aprox, which identifies its kind of penalty.
    aprox: [&'static str; 2],
}

impl BatchMember {
    /// Converts a problem to kernel units for a GPU batch. Returns `None` if it has distant outliers, whose
    /// costs f32 would round too coarsely. `strategy` must be the problem's strategy for dense passes on the
    /// GPU.
    pub fn new(
        prepared: &Prepared,
        penalties: &[Penalty; 2],
        accuracy: Accuracy,
        strategy: &Strategy,
    ) -> Option<Self> {
        let [rows, columns] = strategy.shape.lens;
        // Each problem is padded to at least the side of the kernels' block of pairs, so that no block spans
        // two problems.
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

    /// Partitions labelled problems into groups that can each form one GPU batch: they have the same cost
    /// formula, dimension, padded size and kinds of penalty, and at most `capacity(dimension)` padded points
    /// on each side in total. A problem that alone exceeds the capacity is in no group.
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

/// The problems of a GPU batch, viewed as one geometry in which each is padded to the same number of points.
pub(crate) struct PaddedMembers(Vec<BatchMember>);

impl PaddedMembers {
    fn slot(&self) -> usize {
        self.0[0].shape.slot
    }

    fn units(&self, member: usize) -> &Units {
        &self.0[member].geometry.units
    }

    /// Concatenates one vector for each problem of the batch, filling each up to the common padded length
    /// with `padding`.
    fn concatenate_padded(&self, numbers: impl Iterator<Item = impl AsRef<[f64]>>, padding: f64) -> Vec<f64> {
        let mut all = vec![padding; self.0.len() * self.slot()];
        for (slot, own) in all.chunks_mut(self.slot()).zip(numbers) {
            slot[..own.as_ref().len()].copy_from_slice(own.as_ref());
        }
        all
    }
}

impl Coordinates for PaddedMembers {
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

/// A batch of geometries that share a GPU's dispatches. Its methods run one of the
/// [`Operators`](crate::ops::Operators) on all members at once, over the same side. Their inputs and results
/// have one entry for each member, which is `None` for a member that is skipped.
pub(crate) struct Batch {
    kernels: Box<dyn BatchKernels>,
    members: PaddedMembers,
}

impl Batch {
    /// Uploads a group of compatible problems, from [`BatchMember::groups`], as one GPU batch. `upload`
    /// creates the kernels from the padded problems, the first one's tolerance and their padded number of
    /// points.
    pub fn new<K: BatchKernels + 'static>(
        members: Vec<BatchMember>,
        upload: impl FnOnce(&PaddedMembers, f64, usize) -> Result<K>,
    ) -> Result<Self> {
        let (tolerance, slot, members) =
            (members[0].tolerance, members[0].shape.slot, PaddedMembers(members));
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
        let offsets = self.members.concatenate_padded(passes.iter().enumerate().map(own), 0.0);
        self.reduce(passes, Channels::Cost { offsets: &offsets }, |member, pass, _, sums| {
            self.members.units(member).mean_cost(pass.side, sums)
        })
    }

    /// Returns `P · features` for each problem of the batch, where P is its plan with rows that sum to 1, or
    /// `None` for a problem with no request. All requests must have the same number of features and the same
    /// [`sloped`](Features::sloped) flag.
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

    /// Runs one reduction over the batch, and converts each active problem's part to its own units with
    /// `raise`. That closure receives the problem's index, its pass, the constant that was subtracted from
    /// its bias, and its rows of the reduction.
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
        let sums =
            self.kernels.reduce_slots(side, &slots, &members.concatenate_padded(biases, -FAR), channels)?;

        let own_result = |(member, sums): (usize, &[f64])| {
            let own = &sums[..slots[member].rows * channels.width()];
            Some(raise(member, passes[member]?, scaled[member].as_ref()?.level, own))
        };
        Ok(sums.par_chunks(members.slot() * channels.width()).enumerate().map(own_result).collect())
    }
}

//! Supplies the softmin dispatches over point clouds or a cost matrix to an iteration loop that runs on the
//! GPU.

use std::sync::Arc;

use super::Gpu;
use super::geometry::{GpuGeometry, VisitedColumns};
use super::iteration::{PassKind, PassVectors, SoftminSource};
use super::params::PassState;
use super::pass::Workspace;
use super::reduce::{PassInputs, ReductionBuffers, ReductionOutput, ReductionTerms};

use super::shader::Payload;
use super::submission::Dispatch;
use super::tiles::TilePlan;
use crate::error::Result;
use crate::model::Side;
use crate::ops::Reservation;
use crate::strategy::Path;

/// Supplies an iteration loop on the GPU with softmin passes over the point clouds or cost matrix of a
/// [`Gpu`]. It takes both sides' reusable buffers from the `Gpu`, and returns them when it is dropped.
pub(super) struct GeometrySource {
    gpu: Arc<Gpu>,
    stored_costs: Option<Arc<GpuGeometry>>,
    workspaces: [Workspace; 2],
    reductions: [Option<ReductionBuffers>; 2],
    /// The size, in tiles, of the tile search's lists that the current dispatches are planned for, or `None`
    /// before any count. One number serves both sides, because their lists have similar sizes.
    tiles: Option<usize>,
    /// The memory reserved from the budget for the sample of the Gibbs kernel on which cheap, inexact
    /// Sinkhorn steps run. `None` until a pass needs it.
    sample_memory: Option<Reservation>,
}

impl GeometrySource {
    pub fn new(gpu: Arc<Gpu>) -> Self {
        let mut workspaces = Side::BOTH.map(|side| gpu.take_workspace(side));
        workspaces.iter_mut().for_each(|workspace| workspace.last_search = None);
        let tiles = workspaces[0].tiles.max(workspaces[1].tiles);
        // `usize::MAX` remaining passes: an iteration loop is always long enough to justify storing the
        // costs.
        Self {
            stored_costs: gpu.stored_costs(usize::MAX),
            gpu,
            workspaces,
            reductions: [None, None],
            tiles,
            sample_memory: None,
        }
    }

    /// Returns what a pass of this `kind` accumulates besides the log-sum-exp: a random sample of each row's
    /// columns if screening is on and `kind` is not `Plain`, and otherwise nothing. The first call that needs
    /// a sample reserves its memory.
    fn sums(&mut self, kind: PassKind) -> ReductionTerms {
        let Some((strategy, budget)) = self.gpu.screening.as_ref().filter(|_| kind != PassKind::Plain) else {
            return ReductionTerms::of(Payload::None);
        };
        let memory =
            self.sample_memory.get_or_insert_with(|| budget.reserve_up_to(strategy.gpu_sample_bytes()));
        ReductionTerms { draws: strategy.gpu_draws(memory.bytes()), ..ReductionTerms::of(Payload::Draw) }
    }

    /// Returns how to divide into dispatches a sparse pass of about `tiles` tiles over the rows of `side`.
    /// `None` if the GPU does not search for tiles.
    fn plan(&self, side: Side, tiles: Option<usize>) -> Option<TilePlan> {
        let geometry = &self.gpu.geometry;
        Some(self.gpu.trees.as_ref()?[side].plan(&geometry.context.tuning, geometry.pair_work(), tiles))
    }
}

impl SoftminSource for GeometrySource {
    fn len(&self, side: Side) -> usize {
        self.gpu.geometry.len(side)
    }

    fn truncates(&self) -> bool {
        self.gpu.trees.is_some() || self.is_screened()
    }

    fn is_screened(&self) -> bool {
        self.gpu.screening.is_some()
    }

    fn can_use_inexact(&self) -> bool {
        self.gpu.screening.as_ref().is_some_and(|(strategy, _)| strategy.allows(Path::SampledKernel))
    }

    fn inexact_pairs(&self) -> usize {
        let pairs =
            |side: Side| self.reductions[side].as_ref().map_or(0, ReductionBuffers::splits) * self.len(side);
        pairs(Side::A) + pairs(Side::B)
    }

    fn dispatches(
        &mut self,
        side: Side,
        kind: PassKind,
        PassVectors { state, vectors, bias, softmin }: PassVectors,
    ) -> Result<Vec<Dispatch>> {
        let (sums, plan) = (self.sums(kind), self.plan(side, self.tiles));
        let (tree, workspace) =
            (self.gpu.trees.as_ref().map(|trees| &trees[side]), &mut self.workspaces[side]);
        let geometry = self.stored_costs.as_deref().unwrap_or(&self.gpu.geometry);
        let columns = match (tree.zip(plan), self.gpu.slot) {
            (Some((tree, plan)), _) => VisitedColumns::Masked(
                get_or_try_insert(&mut workspace.lists, || tree.allocate(&geometry.context))?,
                plan,
            ),
            (None, Some(slot)) => VisitedColumns::OwnSlot(slot),
            _ if self.gpu.screening.is_some() => {
                VisitedColumns::Kept(get_or_try_insert(&mut workspace.screen, || geometry.new_screen(side))?)
            }
            _ => VisitedColumns::All,
        };
        let bias =
            geometry.chunks[side.other()].iter().map(|chunk| (vectors, bias + chunk.start / 4)).collect();
        let inputs = PassInputs { state, bias, values: &[], softmin_offset: softmin };
        let reduction = get_or_try_insert(&mut self.reductions[side], || {
            ReductionBuffers::new(geometry, side, (columns, 1.0), geometry.iteration_tiling, sums)
        })?;
        Ok(match columns {
            VisitedColumns::Kept(screen) if kind == PassKind::Inexact => {
                reduction.inexact_step(geometry, screen, &inputs)
            }
            _ => reduction.dispatches(
                geometry,
                tree,
                columns,
                &inputs,
                ReductionOutput::Softmin(vectors, softmin),
            ),
        })
    }

    fn is_outdated(&mut self, state: &PassState) -> bool {
        let tiles = Some(state.tiles_a.max(state.tiles_b) as usize);
        self.workspaces.iter_mut().for_each(|workspace| workspace.tiles = tiles);
        let outgrows = |side| {
            self.plan(side, self.tiles)
                .zip(self.plan(side, tiles))
                .is_some_and(|(old, new)| old.is_outdated_by(new))
        };
        let is_outdated = Side::BOTH.into_iter().any(outgrows);
        if is_outdated {
            self.tiles = tiles;
        }
        is_outdated
    }
}

/// Returns the value in `slot`, first filling it with the result of `make` if it is empty.
fn get_or_try_insert<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    let value = slot.take().map_or_else(make, Ok)?;
    Ok(slot.insert(value))
}

impl Drop for GeometrySource {
    fn drop(&mut self) {
        for side in Side::BOTH {
            self.gpu.return_workspace(side, std::mem::take(&mut self.workspaces[side]));
        }
    }
}

//! A geometry's passes, as the steps of an iteration on the device.

use std::sync::Arc;

use super::Gpu;
use super::geometry::{GpuGeometry, VisitedColumns};
use super::iteration::{PassKind, PassVectors, SoftminSource};
use super::params::PassState;
use super::pass::Workspace;
use super::reduce::{Output, PassInputs, ReductionBuffers, ReductionTerms};

use super::shader::Payload;
use super::submission::Dispatch;
use super::tiles::TilePlan;
use crate::error::Result;
use crate::model::Side;
use crate::ops::Reservation;
use crate::strategy::Path;

/// It holds both sides' workspaces until it is dropped.
pub(super) struct GeometrySource {
    gpu: Arc<Gpu>,
    stored_costs: Option<Arc<GpuGeometry>>,
    workspaces: [Workspace; 2],
    reductions: [Option<ReductionBuffers>; 2],
    /// One plan serves both sides, whose lists are of much the same size.
    tiles: Option<usize>,
    /// The budget's memory for the draws of inexact steps, once a pass takes any.
    sample_memory: Option<Reservation>,
}

impl GeometrySource {
    pub fn new(gpu: Arc<Gpu>) -> Self {
        let mut workspaces = Side::BOTH.map(|side| gpu.take_workspace(side));
        workspaces.iter_mut().for_each(|workspace| workspace.found = None);
        let tiles = workspaces[0].tiles.max(workspaces[1].tiles);
        // Any run of iterations repays storing the costs.
        Self {
            stored_costs: gpu.stored_costs(usize::MAX),
            gpu,
            workspaces,
            reductions: [None, None],
            tiles,
            sample_memory: None,
        }
    }

    /// What a pass of this kind sums.
    fn sums(&mut self, kind: PassKind) -> ReductionTerms {
        let Some((strategy, budget)) = self.gpu.screening.as_ref().filter(|_| kind != PassKind::Plain) else {
            return ReductionTerms::of(Payload::None);
        };
        let memory =
            self.sample_memory.get_or_insert_with(|| budget.reserve_up_to(strategy.gpu_sample_bytes()));
        ReductionTerms { draws: strategy.gpu_draws(memory.bytes()), ..ReductionTerms::of(Payload::Draw) }
    }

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
                made_once(&mut workspace.lists, || tree.allocate(&geometry.context))?,
                plan,
            ),
            (None, Some(slot)) => VisitedColumns::OwnSlot(slot),
            _ if self.gpu.screening.is_some() => {
                VisitedColumns::Kept(made_once(&mut workspace.screen, || geometry.new_screen(side))?)
            }
            _ => VisitedColumns::All,
        };
        let bias =
            geometry.chunks[side.other()].iter().map(|chunk| (vectors, bias + chunk.start / 4)).collect();
        let inputs = PassInputs { state, bias, values: &[], softmin_offset: softmin };
        let reduction = made_once(&mut self.reductions[side], || {
            ReductionBuffers::new(geometry, side, (columns, 1.0), geometry.iteration_tile, sums)
        })?;
        Ok(match columns {
            VisitedColumns::Kept(screen) if kind == PassKind::Inexact => {
                reduction.inexact(geometry, screen, &inputs)
            }
            _ => reduction.dispatches(geometry, tree, columns, &inputs, Output::Softmin(vectors, softmin)),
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

/// What `slot` holds, after `make` has filled it if it was empty.
fn made_once<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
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

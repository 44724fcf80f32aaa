//! A geometry's passes, as the steps of an iteration on the device.

use std::sync::Arc;

use super::Gpu;
use super::geometry::{Columns, GpuGeometry};
use super::iteration::{PassVectors, SoftminSource};
use super::params::PassState;
use super::pass::Workspace;
use super::reduce::{Output, PassInputs, Reduction};
use super::shader::Payload;
use super::submission::Dispatch;
use super::tiles::TilePlan;
use crate::model::Side;

/// It holds both sides' workspaces until it is dropped.
pub(super) struct GeometrySource {
    gpu: Arc<Gpu>,
    stored_costs: Option<Arc<GpuGeometry>>,
    workspaces: [Workspace; 2],
    reductions: [Option<Reduction>; 2],
    /// One plan serves both sides, whose lists are of much the same size.
    tiles: Option<usize>,
}

impl GeometrySource {
    pub fn new(gpu: Arc<Gpu>) -> Self {
        let mut workspaces = Side::BOTH.map(|side| gpu.take_workspace(side));
        workspaces.iter_mut().for_each(|workspace| workspace.found = None);
        let tiles = workspaces[0].tiles.max(workspaces[1].tiles);
        // Any run of iterations repays storing the costs.
        Self { stored_costs: gpu.stored_costs(usize::MAX), gpu, workspaces, reductions: [None, None], tiles }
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
        self.gpu.trees.is_some()
    }

    fn dispatches(
        &mut self,
        side: Side,
        PassVectors { state, vectors, bias, softmin }: PassVectors,
    ) -> Vec<Dispatch> {
        let (tree, plan) = (self.gpu.trees.as_ref().map(|trees| &trees[side]), self.plan(side, self.tiles));
        let geometry = self.stored_costs.as_deref().unwrap_or(&self.gpu.geometry);
        let columns = match (tree.zip(plan), self.gpu.slot) {
            (Some((tree, plan)), _) => Columns::Masked(
                self.workspaces[side].lists.get_or_insert_with(|| tree.allocate(&geometry.context)),
                plan,
            ),
            (None, Some(slot)) => Columns::OwnSlot(slot),
            (None, None) => Columns::All,
        };
        let bias =
            geometry.chunks[side.other()].iter().map(|chunk| (vectors, bias + chunk.start / 4)).collect();
        let inputs = PassInputs { state, bias, values: &[], softmin_offset: softmin };
        let reduction = self.reductions[side].get_or_insert_with(|| {
            Reduction::new(geometry, side, columns, 1.0, (geometry.iteration_tile, Payload::None))
        });
        reduction.dispatches(geometry, tree, columns, &inputs, Output::Softmin(vectors, softmin))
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

impl Drop for GeometrySource {
    fn drop(&mut self) {
        for side in Side::BOTH {
            self.gpu.return_workspace(side, std::mem::take(&mut self.workspaces[side]));
        }
    }
}

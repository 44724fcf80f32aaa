//! A [survey](crate::ops::lowering::survey) on the device, and the lists of the tiles that it keeps.

use std::sync::{Arc, Mutex, Weak};

use super::geometry::{ChunkPair, Columns, GpuGeometry, quads};
use super::lists::{Lists, TILE_BYTES};
use super::lock;
use super::params::SurveyParams;

use super::shader::{Kernel, Tile};
use super::store::store_listed;
use super::submission::Submitter;
use super::tuning::{Block, ranges};
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::kernels::{FAR, KernelPass, SURVEY_STEP, UNREACHABLE};
use crate::ops::lowering::survey::{Survey, SurveyRequest};
use crate::ops::lowering::{BAND, BAND_STRIPS, STRIP, TileMask, TilePattern};
use crate::ops::{MemoryBudget, Reservation};
use crate::strategy::{Path, Strategy};

/// The rows' shifts come from one strip in this many. They are then too low, which only keeps more tiles.
const SAMPLING_STRIDE: usize = 8;

/// A side's lists take at most one part in this many of the budget. Past that, neighbouring bands share a list.
const BUDGET_PARTS: usize = 8;
/// Stored costs are cut into at least this many pieces for each budget, so that little of it is left unused.
const PIECES_PER_BUDGET: usize = 16;

/// One side's tiles on the device.
#[derive(Clone)]
struct Listed {
    lists: Arc<Lists>,
    density: f64,
    /// Whether their costs are still to be stored, if that comes to pay.
    may_store: bool,
    memory: Vec<Arc<Reservation>>,
}

#[derive(Default)]
struct State {
    /// The survey that the lists belong to.
    survey: Weak<Survey>,
    /// The inner `None` is a side that is too dense to list.
    sides: [Option<Option<Listed>>; 2],
}

pub(super) struct Surveyor {
    strategy: Strategy,
    budget: MemoryBudget,
    state: Mutex<State>,
}

impl Surveyor {
    pub fn new(strategy: &Strategy, budget: &MemoryBudget) -> Self {
        Self { strategy: *strategy, budget: budget.clone(), state: Mutex::default() }
    }

    pub fn release(&self) {
        *lock(&self.state) = State::default();
    }

    /// `softmin` is the geometry's reduction with no channels.
    pub fn survey(
        &self,
        geometry: &GpuGeometry,
        request: SurveyRequest,
        softmin: impl Fn(KernelPass) -> Result<Vec<f64>>,
    ) -> Result<(TileMask, Vec<f64>)> {
        lock(&self.state).sides = Default::default();
        let SurveyRequest { sharpness, log_threshold, shifts: bias } = request;
        let strips: Vec<u32> = (0..bias.len().div_ceil(STRIP) as u32).step_by(SAMPLING_STRIDE).collect();
        let sample = Arc::new(TilePattern {
            lists: vec![0..strips.len(); geometry.len(Side::A).div_ceil(BAND)],
            strips,
        });
        let dense = KernelPass::dense(Side::A, sharpness, bias);
        let mut reduction = softmin(KernelPass { pattern: Some(&sample), ..dense })?;
        if reduction.chunks_exact(2).any(|row| row[0] < UNREACHABLE) {
            reduction = softmin(dense)?;
        }
        let shift =
            |row: &[f64]| if row[0] < UNREACHABLE { -FAR } else { -row[0] - row[1].log2() / sharpness };
        let shifts: Vec<f64> = reduction.chunks_exact(2).map(shift).collect();
        // A row that reaches nothing has the floor FAR, and keeps no tile.
        let floors: Vec<f64> = shifts.iter().map(|shift| log_threshold / sharpness - shift).collect();
        let mut mask = TileMask::empty(Side::BOTH.map(|side| geometry.len(side)), &self.budget);
        geometry.context.capturing_errors(|| mark_tiles(geometry, &floors, bias, &mut mask))?;
        geometry.context.meter.record_path(Path::Screening);
        geometry.record(SURVEY_STEP, geometry.pairs_in(None));
        Ok((mask, shifts))
    }

    /// A side's lists for a survey, with their share of the pairs, unless a dense pass is faster.
    pub fn lists(
        &self,
        geometry: &GpuGeometry,
        survey: &Arc<Survey>,
        KernelPass { side, outlook, .. }: KernelPass,
    ) -> Result<Option<(Arc<Lists>, f64)>> {
        let mut state = lock(&self.state);
        if state.survey.as_ptr() != Arc::as_ptr(survey) {
            (state.survey, state.sides) = (Arc::downgrade(survey), Default::default());
        }
        let (known, stores) =
            (state.sides[side].clone(), self.strategy.storing_pays(outlook.remaining_passes));
        drop(state);
        let mut listed = known.map_or_else(|| self.list(geometry, survey, side), Ok)?;
        if let Some(listed) = listed.as_mut().filter(|listed| stores && listed.may_store) {
            listed.may_store = false;
            // The other side needs as much.
            let mut memory = self.budget.reserve_up_to(self.budget.total() / 2);
            let store = || store_listed(geometry, side, &listed.lists, memory.bytes());
            // A device that has no memory for them computes them.
            if let Ok((lists, bytes)) = geometry.context.capturing_errors(store) {
                memory.shrink_to(bytes);
                listed.lists = Arc::new(lists);
                listed.memory.push(Arc::new(memory));
            }
        }
        let mut state = lock(&self.state);
        if state.survey.as_ptr() == Arc::as_ptr(survey) {
            state.sides[side] = Some(listed.clone());
        }
        Ok(listed.map(|listed| (listed.lists, listed.density)))
    }

    fn list(&self, geometry: &GpuGeometry, survey: &Survey, side: Side) -> Result<Option<Listed>> {
        let (context, [rows, columns]) =
            (&geometry.context, [side, side.other()].map(|side| geometry.len(side)));
        let tiles = survey.density * rows.div_ceil(BAND) as f64 * columns.div_ceil(STRIP) as f64;
        let max_density =
            self.strategy.max_listed_density(tiles * TILE_BYTES as f64, geometry.tile == Tile::Staged);
        // One list for all the bands is linear memory.
        let mut memory = self.budget.reserve_up_to(self.budget.total() / BUDGET_PARTS);
        let room = (memory.bytes() / size_of::<u32>()).max(columns);
        let mut group = (tiles as usize).div_ceil(room).next_power_of_two();
        let pattern = loop {
            match shared_lists(&survey.mask, side, [rows, columns], group, room) {
                Some(pattern) => break pattern,
                None => group *= 2,
            }
        };
        let density = pattern.density(columns);
        if density > max_density {
            return Ok(None);
        }
        memory.shrink_to(size_of_val(&*pattern.strips));
        let may_store = self.strategy.allows(Path::StoredKernel) && group == 1;
        let piece_bytes = context.tuning.binding_bytes.min(self.budget.total() / PIECES_PER_BUDGET);
        let max_tiles = if may_store { piece_bytes / TILE_BYTES } else { usize::MAX };
        let lists = context
            .capturing_errors(|| Lists::upload(context, &geometry.chunks, side, &pattern, max_tiles))?;
        Ok(Some(Listed { lists: Arc::new(lists), density, may_store, memory: vec![Arc::new(memory)] }))
    }
}

/// Keeps in `mask` the tiles that have a score above its row's floor.
fn mark_tiles(geometry: &GpuGeometry, floors: &[f64], bias: &[f64], mask: &mut TileMask) -> Result<()> {
    let (context, side, thread_quads) = (&geometry.context, Side::A, geometry.tile.register_quads());
    let (bias, floors) =
        (geometry.upload_vector(Side::B, bias, -FAR)?, geometry.upload_vector(side, floors, FAR)?);
    let kernel = Kernel::Survey { source: geometry.source(), quads: thread_quads };
    let (row_words, tile_columns) = (mask.row_words(), (BAND * mask.grain()) as u32);
    let (mut submitter, band_quads) = (Submitter::new(context), BAND / 4);
    for (rows, chunk) in geometry.chunks[side].iter().enumerate() {
        for bands in
            ranges(0..quads(chunk) / band_quads, (context.tuning.binding_bytes / (4 * row_words)).max(1))
        {
            let words = &mut mask.words_mut()[(chunk.start / BAND + bands.start) * row_words..]
                [..bands.len() * row_words];
            let bits = context.storage(size_of_val(words));
            let params = |_| SurveyParams {
                first_band: bands.start as u32,
                row_words: row_words as u32,
                tile_columns,
            };
            for (columns, bias) in bias.iter().enumerate() {
                let chunk_pair =
                    ChunkPair { side, rows, columns, columns_visited: Columns::All, bias_offset: 0 };
                let quads = band_quads * bands.start..band_quads * bands.end;
                let mut block = Block { quads, thread_quads, ..geometry.block(chunk_pair) };
                block.splits = context.tuning.splits(block.quads.len() / thread_quads, block.strips);
                submitter.run_once(&geometry.dispatches(
                    chunk_pair,
                    &block,
                    kernel,
                    params,
                    &bits,
                    &[bias, &floors[rows]],
                ))?;
            }
            words.copy_from_slice(&submitter.read(&bits, words.len())?);
        }
    }
    Ok(())
}

/// A pattern in which each `group` of bands shares the union of their lists, if that has at most `room` strips in all.
fn shared_lists(
    mask: &TileMask,
    side: Side,
    [rows, columns]: [usize; 2],
    group: usize,
    room: usize,
) -> Option<TilePattern> {
    let mut pattern = TilePattern { lists: Vec::new(), strips: Vec::new() };
    let mut is_visited = vec![false; columns.div_ceil(BAND)];
    for bands in ranges(0..rows.div_ceil(BAND), group) {
        is_visited.fill(false);
        bands.clone().flat_map(|band| mask.bands(side, band)).for_each(|other| is_visited[other] = true);
        let start = pattern.strips.len();
        let strips = (0..columns.div_ceil(STRIP)).filter(|strip| is_visited[strip / BAND_STRIPS]);
        pattern.strips.extend(strips.map(|strip| strip as u32));
        if pattern.strips.len() > room {
            return None;
        }
        pattern.lists.extend(bands.map(|_| start..pattern.strips.len()));
    }
    Some(pattern)
}

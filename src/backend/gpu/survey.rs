//! A [survey](crate::ops::lowering::survey) on the device, and the lists of the tiles that it keeps.

use std::sync::{Arc, Mutex, Weak};

use super::geometry::{ChunkPair, Columns, GpuGeometry, quads};
use super::lists::{Lists, TILE_BYTES};
use super::lock;
use super::params::SurveyParams;
use super::rounded::RoundedPoints;
use super::shader::{Kernel, Source, Tile};
use super::store::{PAYING_PASSES, store_listed};
use super::submission::Submitter;
use super::tuning::{Block, ranges};
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::kernels::{FAR, KernelPass, SURVEY_STEP, UNREACHABLE};
use crate::ops::lowering::survey::{Survey, SurveyRequest};
use crate::ops::lowering::{BAND, BAND_STRIPS, STRIP, TileMask, TilePattern};
use crate::ops::{MemoryBudget, PassForecast, Reservation};

/// The rows' shifts come from one strip in this many. They are then too low, which only keeps more tiles.
const SAMPLING_STRIDE: usize = 8;
/// Lists that keep more of the pairs are slower than a dense pass. They cannot use the staged tile, so where a dense pass
/// does, they must be shorter.
const MAX_DENSITY: f64 = 0.7;
const MAX_DENSITY_IF_STAGED: f64 = 0.35;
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
    /// As last forecast.
    remaining_passes: usize,
    /// The survey that the lists belong to.
    survey: Weak<Survey>,
    /// The inner `None` is a side that is too dense to list.
    sides: [Option<Option<Listed>>; 2],
}

pub(super) struct Surveyor {
    budget: MemoryBudget,
    /// Whether loading a pair's cost is faster than computing it.
    stores_costs: bool,
    rounded: Option<RoundedPoints>,
    state: Mutex<State>,
}

impl Surveyor {
    pub fn new(budget: &MemoryBudget, stores_costs: bool, rounded: Option<RoundedPoints>) -> Self {
        Self { budget: budget.clone(), stores_costs, rounded, state: Mutex::default() }
    }

    pub fn forecast(&self, forecast: PassForecast) {
        match forecast {
            PassForecast::Remaining(passes) => lock(&self.state).remaining_passes = passes,
            PassForecast::CostNext | PassForecast::DraftsWanted => {}
            PassForecast::Done => *lock(&self.state) = State::default(),
        }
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
        let dense = KernelPass {
            side: Side::A,
            sharpness,
            bias,
            truncation_tolerance: 0.0,
            pattern: None,
            survey: None,
            update: None,
        };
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
        let rounded =
            self.rounded.as_ref().and_then(|own| Some((&own.geometry, own.with_margins(&floors, bias)?)));
        geometry.context.capturing_errors(|| match &rounded {
            Some((points, [floors, bias])) => {
                mark_tiles(geometry, (points, Source::ROUNDED), floors, bias, &mut mask)
            }
            None => mark_tiles(geometry, (geometry, geometry.source()), &floors, bias, &mut mask),
        })?;
        geometry.record(SURVEY_STEP, geometry.pairs_in(None));
        Ok((mask, shifts))
    }

    /// A side's lists for a survey, with their share of the pairs, unless a dense pass is faster.
    pub fn lists(
        &self,
        geometry: &GpuGeometry,
        survey: &Arc<Survey>,
        side: Side,
    ) -> Result<Option<(Arc<Lists>, f64)>> {
        let mut state = lock(&self.state);
        if state.survey.as_ptr() != Arc::as_ptr(survey) {
            (state.survey, state.sides) = (Arc::downgrade(survey), Default::default());
        }
        let (known, stores) = (state.sides[side].clone(), state.remaining_passes >= PAYING_PASSES);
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
        let most_are_stored = self.stores_costs && tiles * (TILE_BYTES as f64) < self.budget.total() as f64;
        let max_density = match geometry.tile {
            _ if most_are_stored => 1.0,
            Tile::Staged => MAX_DENSITY_IF_STAGED,
            _ => MAX_DENSITY,
        };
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
        let may_store = self.stores_costs && group == 1;
        let piece_bytes = context.tuning.binding_bytes.min(self.budget.total() / PIECES_PER_BUDGET);
        let max_tiles = if may_store { piece_bytes / TILE_BYTES } else { usize::MAX };
        let lists = context
            .capturing_errors(|| Lists::upload(context, &geometry.chunks, side, &pattern, max_tiles))?;
        Ok(Some(Listed { lists: Arc::new(lists), density, may_store, memory: vec![Arc::new(memory)] }))
    }
}

/// Scores the `exact` geometry's pairs by `source` on `geometry`, which is the same or its rounded points.
fn mark_tiles(
    exact: &GpuGeometry,
    (geometry, source): (&GpuGeometry, Source),
    floors: &[f64],
    bias: &[f64],
    mask: &mut TileMask,
) -> Result<()> {
    let (context, side, thread_quads) = (&geometry.context, Side::A, exact.tile.register_quads());
    let (bias, floors) =
        (geometry.upload_vector(Side::B, bias, -FAR)?, geometry.upload_vector(side, floors, FAR)?);
    let kernel = Kernel::Survey { source, quads: thread_quads };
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
                let mut block =
                    Block { quads, thread_quads, pair_work: exact.pair_work(), ..geometry.block(chunk_pair) };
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

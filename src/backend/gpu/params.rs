//! The uniform parameters of each kernel. Their fields are documented in the WGSL, and a test compares the layouts.

use bytemuck::{Pod, Zeroable};

use crate::model::Side;

/// The `Params` of any kernel, as bytes.
#[derive(Clone, Copy)]
pub(super) struct Uniform(pub [u8; 112]);

impl Uniform {
    pub fn new(params: impl Pod) -> Self {
        Self::with_header((), params)
    }

    /// For `Params` that start with a struct, which WGSL pads to 16 bytes.
    pub fn with_header(header: impl Pod, rest: impl Pod) -> Self {
        let (header, rest, mut bytes) = (bytemuck::bytes_of(&header), bytemuck::bytes_of(&rest), [0; 112]);
        bytes[..header.len()].copy_from_slice(header);
        bytes[header.len().next_multiple_of(16)..][..rest.len()].copy_from_slice(rest);
        Self(bytes)
    }
}

/// Declares structs that shaders read or write, each with a list of its fields for the test of the layouts.
macro_rules! shader_structs {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),+ $(,)? })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Pod, Zeroable)]
        #[repr(C)]
        pub(super) struct $name {
            $(pub $field: $type),+
        }

        #[cfg(test)]
        impl $name {
            /// Each field's name, offset and type.
            pub const FIELDS: &[(&str, usize, &str)] =
                &[$((stringify!($field), std::mem::offset_of!($name, $field), stringify!($type))),+];
        }
    )+};
}

shader_structs! {
    /// `Window` of `common/window.wgsl`: the header of the next seven.
    WindowParams {
        first_vec4: u32, end_vec4: u32, column_tiles: u32, splits: u32, first_step: u32, end_step: u32, lines: u32,
        first_column: u32, cost_exponent: f32, side: u32, bias_offset: u32, group_stride: u32, slot_vec4s: u32,
        features: u32, mask_grain: u32, pilot_stride: u32,
    }
    ReduceParams { vec4s: u32, starts_sums: u32, softmin_offset: u32, product_scale: f32 }
    MergeParams { vec4s: u32, result_offset: u32 }
    BestParams { heap_vec4s: u32, k: u32 }
    EntriesParams { capacity: u32 }
    PreciseParams { rows: u32, columns: u32, starts: u32, inverse_temperature_high: f32, inverse_temperature_low: f32 }
    ScreenParams { vec4s: u32, may_rescreen: u32, drift_groups: u32 }
    SearchParams {
        first_parent: u32, children: u32, parent_spans: u32, parent_stride: u32, child_spans: u32,
        child_lists: u32, capacity: u32, first_box: u32, log_share: f32,
    }

    HalvesParams { vec4s: u32, lines: u32, padded_lines: u32, scale: f32 }
    RowsParams { first_row: u32, end_row: u32, count: u32, first_number: u32, stride: u32, width: u32 }
    /// `Row` of `write_rows.wgsl`.
    WrittenRow { destination: u32, factor: f32 }
    CountParams { side: u32, row_tiles: u32, max_tiles: f32 }
    AxisParams {
        first_thread: u32, end_thread: u32, lines: u32, inputs: u32, outputs: u32, data_offset: u32,
        result_offset: u32, result_sign: f32, side: u32,
    }
    /// `WorkgroupSplit` of `iteration/spread.wgsl`: the header of the next two.
    SpreadParams { groups: u32, walk: u32, scratch: u32 }
    IterationParams {
        slot_vec4s_a: u32, slot_vec4s_b: u32, vec4s_a: u32, vec4s_b: u32, translation_steps: u32, mixes: u32,
        is_symmetric: u32, allows_inexact: u32, inexact: u32,
    }
    CombineParams {
        len: u32, vec4s: u32, members: u32, is_debiased: u32, damping: f32, softness: f32, tolerance: f32,
        max_iterations: u32, min_improvement: f32, patience: u32,
    }
    /// `Progress` of `barycenter/progress.wgsl`.
    BarycenterProgress {
        stop: u32, iterations: u32, gathered: u32, lowest_residual: f32, accepted_residual: f32, last_improved: f32,
        waited: u32, steps: u32, drifts: u32, is_mixed: u32,
    }

    /// Of `passes/state.wgsl`.
    PassState {
        side: u32, is_ready: u32, inverse_temperature: f32, knows_top: u32, drift: f32, searches: u32, log_tolerance: f32,
        column_tiles: u32, tiles_a: f32, tiles_b: f32, tiles_visited: f32, is_rough: u32,
    }
    /// `State` of `iteration/state.wgsl`.
    IterationState {
        last_epsilon: f32, tolerance: f32, stage_tolerance: f32, truncation_share: f32, max_stage_iterations: u32,
        max_iterations: u32, min_improvement: f32, patience: u32, first_constant_a: f32, second_constant_a: f32,
        first_constant_b: f32, second_constant_b: f32, column_tiles_a: u32, column_tiles_b: u32,
        stop: u32, iterations: u32, stage: u32, stage_iterations: u32, shift: f32, softmin_stage_a: u32,
        softmin_stage_b: u32, listed_stage_a: u32, listed_stage_b: u32, last_improved: f32, waited: u32,
        accepted_stage: u32, accepted_shift: f32, accepted_log_mass: f32, accepted_residual: f32,
        accepted_uncertainty: f32, plain_shift: f32, steps: u32, drifts: u32, is_mixed: u32,
        inexact_steps: u32, round_inexact_steps: u32, is_in_round: u32, round_target: f32, round_residual: f32, round_improved: f32,
        round_waited: u32, round_shift: f32, paused_until: u32, failed_rounds: u32,
    }
    /// Of the same file.
    LogEntry { residual: f32, stage: u32 }

    /// `BlockSize` of `arrays/block.wgsl`: the header of the next five.
    BlockParams { vec4s: u32, lines: u32, first_column_tile: u32, end_column_tile: u32 }
    ProductParams { first_line: u32, end_line: u32, operand_lines: u32, factor: f32 }
    BlendParams { left_factor: f32, right_factor: f32 }
    TransposeParams { source_lines: u32 }
    CompareParams { column_tiles: u32, segment_column_tiles: u32 }
    DistortParams {
        first_k: u32, end_k: u32, left_lines: u32, right_lines: u32, rows: u32, columns: u32, factor: f32,
        exponent: f32,
    }

    /// `Match` of `best.wgsl`.
    Match { score: f32, column: u32 }
    /// `Entry` of `entries.wgsl`.
    ListedEntry { row: u32, column: u32, score: f32 }
}

impl PassState {
    /// A pass that is due over the rows of `side`. With a truncation tolerance, it starts with a search for tiles.
    pub fn new(side: Side, inverse_temperature: f64, search_tolerance: Option<f64>) -> Self {
        Self {
            side: side as u32,
            is_ready: 1,
            // Capped so that its product with any difference of scores is finite. f32 resolves nothing that sharp.
            inverse_temperature: inverse_temperature.clamp(1e-30, 1e9) as f32,
            searches: search_tolerance.is_some().into(),
            log_tolerance: search_tolerance.map_or(0.0, |tolerance| tolerance.log2() as f32),
            ..Zeroable::zeroed()
        }
    }
}

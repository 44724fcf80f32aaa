//! The Rust twins of the shaders' structs, mostly each kernel's uniform `Params`. The fields are documented
//! in the WGSL, and a test checks that the layouts agree.

use bytemuck::{Pod, Zeroable};

use crate::model::Side;

/// The bytes of any kernel's `Params` uniform, padded with zeros to a common size.
#[derive(Clone, Copy)]
pub(super) struct Uniform(pub [u8; 112]);

impl Uniform {
    pub fn new(params: impl Pod) -> Self {
        Self::with_header((), params)
    }

    /// Packs a `Params` whose first member is the struct `header`. `rest` starts at the next multiple of 16
    /// bytes, as WGSL requires.
    pub fn with_header(header: impl Pod, rest: impl Pod) -> Self {
        let (header, rest, mut bytes) = (bytemuck::bytes_of(&header), bytemuck::bytes_of(&rest), [0; 112]);
        bytes[..header.len()].copy_from_slice(header);
        bytes[header.len().next_multiple_of(16)..][..rest.len()].copy_from_slice(rest);
        Self(bytes)
    }
}

/// Declares `repr(C)` structs that shaders read or write. In tests, each also gets a `FIELDS` list, for
/// comparing its layout with the WGSL's.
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
            /// The name, byte offset and type of each field.
            pub const FIELDS: &[(&str, usize, &str)] =
                &[$((stringify!($field), std::mem::offset_of!($name, $field), stringify!($type))),+];
        }
    )+};
}

shader_structs! {
    /// `Window` in `common/window.wgsl`: the rows and columns of one dispatch. It is the first member of the
    /// `Params` of the kernels that reduce, merge, select, screen or search over pairs.
    WindowParams {
        first_vec4: u32, end_vec4: u32, column_tiles: u32, splits: u32, first_step: u32, end_step: u32,
        lines: u32, first_column: u32, cost_exponent: f32, side: u32, bias_offset: u32, group_stride: u32,
        slot_vec4s: u32, features: u32, blocks_per_mask_bit: u32, pilot_stride: u32,
    }
    /// The parameters of the kernel that accumulates each row's partial log-sum-exp: `Params` in
    /// `reduce/sums.wgsl`, after its [`WindowParams`].
    ReduceParams { vec4s: u32, starts_sums: u32, softmin_offset: u32, product_scale: f32 }
    /// The parameters of the kernels that merge each row's partial sums or sampled columns into its result:
    /// `Params` in `merge/entry.wgsl` and `screen/sampled_softmin.wgsl`, after its [`WindowParams`].
    MergeParams { vec4s: u32, result_offset: u32 }
    /// The parameters of the kernel that keeps each row's `k` highest scores in a heap: `Params` in
    /// `best.wgsl`, after its [`WindowParams`].
    BestParams { heap_vec4s: u32, k: u32 }
    /// The parameters of the kernel that lists up to `capacity` pairs whose score exceeds their row's
    /// threshold: `Params` in `entries.wgsl`, after its [`WindowParams`].
    EntriesParams { capacity: u32 }
    /// The parameters of the certificate's extended-precision passes: `Params` in `precise/pairs.wgsl`, after
    /// its [`WindowParams`].
    PreciseParams {
        rows: u32, columns: u32, starts: u32, inverse_temperature_high: f32, inverse_temperature_low: f32,
    }
    /// The parameters of the kernels that check and reset the screening mask, which lets a pass skip
    /// negligible blocks of pairs: `Params` in `screen/params.wgsl`, after its [`WindowParams`].
    ScreenParams { vec4s: u32, may_rescreen: u32, drift_groups: u32 }
    /// The parameters of one level of the k-d tree search for the tiles that hold mass: `Params` in
    /// `tiles/search.wgsl`, after its [`WindowParams`].
    SearchParams {
        first_parent: u32, children: u32, parent_spans: u32, parent_stride: u32, child_spans: u32,
        child_lists: u32, capacity: u32, first_box: u32, log_share: f32,
    }

    /// The parameters of the kernel that splits f32 numbers into high and low f16 parts for matrix units:
    /// `Params` in `halves.wgsl`.
    HalvesParams { vec4s: u32, lines: u32, padded_lines: u32, scale: f32 }
    /// The parameters of the kernel that writes rows of results, such as a gradient, into an application's
    /// GPU buffer: `Params` in `write_rows.wgsl`.
    RowsParams { first_row: u32, end_row: u32, count: u32, first_number: u32, stride: u32, width: u32 }
    /// `Row` in `write_rows.wgsl`: where one row of results goes in the application's GPU buffer, and the
    /// factor that multiplies that row's plan-weighted means of features.
    WrittenRow { destination: u32, factor: f32 }
    /// The parameters of the kernel that counts the tiles listed for a sparse pass, and blocks the pass if
    /// there are over `max_tiles`: `Params` in `tiles/count.wgsl`.
    CountParams { side: u32, row_tiles: u32, max_tiles: f32 }
    /// The parameters of the log-sum-exp along one axis of a separable grid: `Params` in `axis.wgsl`.
    AxisParams {
        first_thread: u32, end_thread: u32, lines: u32, inputs: u32, outputs: u32, data_offset: u32,
        result_offset: u32, result_sign: f32, side: u32,
    }
    /// `Spread` in `iteration/spread.wgsl`: how an iteration's O(N) update kernel is shared among workgroups.
    /// It precedes [`IterationParams`] or [`CombineParams`] in a kernel's `Params`.
    SpreadParams { groups: u32, walk: u32, scratch: u32 }
    /// The parameters of the O(N) update kernels between the passes of a Sinkhorn iteration: `Params` in
    /// `iteration/state.wgsl`, after its [`SpreadParams`].
    IterationParams {
        slot_vec4s_a: u32, slot_vec4s_b: u32, vec4s_a: u32, vec4s_b: u32, translation_steps: u32, mixes: u32,
        is_symmetric: u32, allows_inexact: u32, inexact: u32,
    }
    /// The parameters of the kernel that ends a fixed-support barycenter iteration and computes the next
    /// biases: `Params` in `barycenter/combine.wgsl`, after its [`SpreadParams`].
    CombineParams {
        len: u32, vec4s: u32, members: u32, is_debiased: u32, damping: f32, softness: f32, tolerance: f32,
        max_iterations: u32, min_improvement: f32, patience: u32,
    }
    /// `Progress` in `barycenter/progress.wgsl`: the counters and residuals of a barycenter's iterations.
    BarycenterProgress {
        stop: u32, iterations: u32, gathered: u32, lowest_residual: f32, accepted_residual: f32,
        last_improved: f32, waited: u32, steps: u32, drifts: u32, is_mixed: u32,
    }

    /// `PassState` in `passes/state.wgsl`: the values that change from one pass to the next, such as the side
    /// to reduce and the inverse temperature. They are in GPU memory so that kernels can update them.
    PassState {
        side: u32, is_ready: u32, inverse_temperature: f32, has_score_bound: u32, drift: f32, searches: u32,
        log_tolerance: f32, column_tiles: u32, tiles_a: f32, tiles_b: f32, tiles_visited: f32, is_rough: u32,
    }
    /// `State` in `iteration/state.wgsl`: the settings and the scalar state of one problem's Sinkhorn
    /// iterations.
    IterationState {
        last_epsilon: f32, tolerance: f32, stage_tolerance: f32, truncation_share: f32,
        max_stage_iterations: u32, max_iterations: u32, min_improvement: f32, patience: u32,
        first_constant_a: f32, second_constant_a: f32, first_constant_b: f32, second_constant_b: f32,
        column_tiles_a: u32, column_tiles_b: u32, stop: u32, iterations: u32, stage: u32,
        stage_iterations: u32, shift: f32, softmin_stage_a: u32, softmin_stage_b: u32, listed_stage_a: u32,
        listed_stage_b: u32, last_improved: f32, waited: u32, accepted_stage: u32, accepted_shift: f32,
        accepted_log_mass: f32, accepted_residual: f32, accepted_uncertainty: f32, plain_shift: f32,
        steps: u32, drifts: u32, is_mixed: u32, inexact_steps: u32, round_inexact_steps: u32,
        is_in_round: u32, round_target: f32, round_residual: f32, round_improved: f32, round_waited: u32,
        round_shift: f32, paused_until: u32, failed_rounds: u32,
    }
    /// `LogEntry` in `iteration/state.wgsl`: one iteration's residual, and its stage in the ε schedule.
    LogEntry { residual: f32, stage: u32 }

    /// `Block` in `arrays/block.wgsl`: the part of a result matrix that one dispatch fills. It is the first
    /// member of the `Params` of every kernel in `arrays/`.
    BlockParams { vec4s: u32, lines: u32, first_column_tile: u32, end_column_tile: u32 }
    /// The parameters of the matrix product `factor · A Bᵀ`, with the range of its inner index that one
    /// dispatch sums: `Params` in `arrays/product_params.wgsl`, after its [`BlockParams`].
    ProductParams { first_line: u32, end_line: u32, operand_lines: u32, factor: f32 }
    /// The coefficients of a linear combination of two matrices: `Params` in `arrays/blend.wgsl`, after its
    /// [`BlockParams`].
    BlendParams { left_factor: f32, right_factor: f32 }
    /// The padded number of columns in the matrix block to transpose: `Params` in `arrays/transpose.wgsl`,
    /// after its [`BlockParams`].
    TransposeParams { source_lines: u32 }
    /// The parameters of the kernel that sums the inner product and the L¹ distance of two matrices: `Params`
    /// in `arrays/compare.wgsl`, after its [`BlockParams`].
    CompareParams { column_tiles: u32, segment_column_tiles: u32 }
    /// The parameters of the kernel that sums the Gromov-Wasserstein distortion term by term: `Params` in
    /// `arrays/distort.wgsl`, after its [`BlockParams`].
    DistortParams {
        first_k: u32, end_k: u32, left_lines: u32, right_lines: u32, rows: u32, columns: u32, factor: f32,
        exponent: f32,
    }

    /// `Match` in `best.wgsl`: an element of a row's heap of highest scores.
    Match { score: f32, column: u32 }
    /// `Entry` in `entries.wgsl`: a pair whose score exceeds its row's threshold.
    ListedEntry { row: u32, column: u32, score: f32 }
}

impl PassState {
    /// Returns the state that makes the kernels run one pass over the rows of `side`. `search_tolerance` is
    /// the fraction of a row's mass that new tile lists or a new screening mask may skip. With `None`, no
    /// tile search runs.
    pub fn new(side: Side, inverse_temperature: f64, search_tolerance: Option<f64>) -> Self {
        Self {
            side: side as u32,
            is_ready: 1,
            // Clamped so that its product with any difference of scores is finite in f32. Scores in f32 are
            // too coarse for a larger value to matter.
            inverse_temperature: inverse_temperature.clamp(1e-30, 1e9) as f32,
            searches: search_tolerance.is_some().into(),
            log_tolerance: search_tolerance.map_or(0.0, |tolerance| tolerance.log2() as f32),
            ..Zeroable::zeroed()
        }
    }
}

//! The uniform parameters of each kernel. Their fields are documented in the WGSL, and a test compares the layouts.

use bytemuck::{Pod, Zeroable};

/// The `Params` of any kernel, as bytes.
#[derive(Clone, Copy)]
pub(super) struct Uniform(pub [u8; 64]);

impl Uniform {
    pub fn new(params: impl Pod) -> Self {
        Self::with_header((), params)
    }

    /// For `Params` that start with a struct, which WGSL pads to 16 bytes.
    pub fn with_header(header: impl Pod, rest: impl Pod) -> Self {
        let (header, rest, mut bytes) = (bytemuck::bytes_of(&header), bytemuck::bytes_of(&rest), [0; 64]);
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
    /// `Window` of `common/pairs.wgsl`: the header of the next three.
    WindowParams {
        first_quad: u32, end_quad: u32, strips: u32, splits: u32, first_step: u32, end_step: u32, lines: u32,
        first_column: u32, cost_exponent: f32,
    }
    ReduceParams { quads: u32, sharpness: f32, starts_sums: u32 }
    BestParams { heap_quads: u32, k: u32 }
    EntriesParams { capacity: u32 }

    MergeParams { quads: u32, splits: u32, sharpness: f32 }
    UpdateParams { quads: u32, splits: u32, sharpness: f32, rows: u32, aprox_constant: f32 }
    AxisParams { first_thread: u32, end_thread: u32, lines: u32, inputs: u32, outputs: u32 }

    /// `Block` of `arrays/tile.wgsl`: the header of the next five.
    BlockParams { quads: u32, lines: u32, first_strip: u32 }
    ProductParams { first_line: u32, end_line: u32, operand_lines: u32, factor: f32 }
    BlendParams { left_factor: f32, right_factor: f32 }
    TransposeParams { source_lines: u32 }
    CompareParams { strips: u32, segment_strips: u32 }
    DistortParams {
        first_k: u32, end_k: u32, left_lines: u32, right_lines: u32, rows: u32, columns: u32, factor: f32,
        exponent: f32,
    }

    /// `Match` of `best.wgsl`.
    Match { score: f32, column: u32 }
    /// `Entry` of `entries.wgsl`.
    ListedEntry { row: u32, column: u32, score: f32 }
}

// What the kernels that fill a block of an array share. A block is in panels with a line per column, padded with zeros
// to whole strips.

// The part of the result that one dispatch fills.
struct Block {
    quads: u32,
    // Lines in a panel.
    lines: u32,
    first_strip: u32,
    end_strip: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

// Shared by the two kernels of the product.

struct Params {
    @size(16) block: Block,
    // The terms of each inner product that this dispatch adds.
    first_line: u32,
    end_line: u32,
    // Lines in a panel of `left` or of `right`.
    operand_lines: u32,
    factor: f32,
}

// The parameters of the three matrix product kernels: `product.wgsl`, `staged_product.wgsl` and
// `matrix_units_product.wgsl`.

struct Params {
    @size(16) block: Block,
    // This dispatch adds the terms first_line..end_line of each inner product, counted along the operands'
    // shared dimension.
    first_line: u32,
    end_line: u32,
    // The length of the dimension that the two operands share (their number of columns), including padding.
    operand_lines: u32,
    factor: f32,
}

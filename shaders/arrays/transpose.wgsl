// result = sourceᵀ

struct Params {
    @size(16) block: Block,
    // Lines in a panel of the source.
    source_lines: u32,
}

@group(0) @binding(3) var<storage, read> source: array<vec4f>;

fn fill(quad: u32, strip: u32, at: u32) {
    // Rows past the source's lines are padding, and stay 0.
    if 4u * quad < params.source_lines {
        let start = slot(2u * strip, params.source_lines) + 16u * quad;
        let row$k = mat2x4f(source[start + 4u * $ku], source[start + 4u * $ku + 1u]);
        result[at + 4u * $cu] = vec4f(row0[$c / 4][$c % 4], row1[$c / 4][$c % 4], row2[$c / 4][$c % 4], row3[$c / 4][$c % 4]);
    }
}

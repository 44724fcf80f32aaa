// Σ xy and Σ |x − y| along a quad's rows, over a segment of strips. The dispatch runs over segments, where the other
// kernels' run over strips.

struct Params {
    @size(16) block: Block,
    // Strips in the block, and in a segment.
    strips: u32,
    segment_strips: u32,
}

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(quad: u32, segment: u32, unused: u32) {
    var products = vec4f(0.0);
    var gaps = vec4f(0.0);
    let first_strip = segment * params.segment_strips;
    for (var strip = first_strip; strip < min(first_strip + params.segment_strips, params.strips); strip++) {
        let at = slot(quad, params.block.lines) + 32u * strip;
        for (var c = 0u; c < STRIP; c++) {
            let x = left[at + 4u * c];
            let y = right[at + 4u * c];
            products += x * y;
            gaps += abs(x - y);
        }
    }
    result[2u * (segment * params.block.quads + quad)] = products;
    result[2u * (segment * params.block.quads + quad) + 1u] = gaps;
}

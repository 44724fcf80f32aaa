// Writes each quad's softmin, for an iteration that stays on the device. It is FAR where a row reaches nothing.

fn write(id: vec2u, all: Merged) {
    let quad = id.x;
    let softmin = -all.top - log2(max(all.sum, vec4f(SMALLEST_SUM))) / sharpness;
    result[params.result_offset + quad] = select(vec4f(FAR), softmin, all.top > vec4f(UNREACHABLE));
}

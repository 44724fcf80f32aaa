// Writes each vec4's softmin, for an iteration that stays on the device. It is FAR where a row reaches nothing.

fn write(id: vec2u, all: Merged) {
    let vec4_index = id.x;
    let softmin = -all.top - log2(max(all.sum, vec4f(SMALLEST_SUM))) / inverse_temperature;
    result[params.result_offset + vec4_index] = select(vec4f(FAR), softmin, all.top > vec4f(UNREACHABLE));
}

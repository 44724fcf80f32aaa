// The merge kernel of iterations that stay on the GPU. One thread writes the softmins of one vec4 of rows:
//
//     softmin = −top − log₂(sum) / inverse_temperature,
//
// where `top` is the row's maximum score. A row with no finite score gets FAR, which stands for +∞.

fn write(id: vec2u, all: Merged) {
    let vec4_index = id.x;
    let softmin = -all.top - log2(max(all.sum, vec4f(SMALLEST_SUM))) / inverse_temperature;
    result[params.result_offset + vec4_index] = select(vec4f(FAR), softmin, all.top > vec4f(UNREACHABLE));
}

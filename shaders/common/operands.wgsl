// The f32 inputs of the kernels that visit pairs: the coordinates of the row points and of the column points,
// in panels of 16 points (see `panel_offset`). For a cost matrix, `rows` holds the costs.

@group(0) @binding(3) var<storage, read> rows: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;

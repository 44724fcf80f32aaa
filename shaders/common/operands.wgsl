// The two operands in f32, in panels of 16 points.

@group(0) @binding(3) var<storage, read> rows: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;

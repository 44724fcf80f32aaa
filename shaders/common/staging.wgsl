// Workgroup memory for a tiled product of 64 rows by 64 columns. Each array holds STAGED_LINES coordinates of
// 64 points, as 16 vec4fs per coordinate.

var<workgroup> staged_rows: array<vec4f, 16u * STAGED_LINES>;
var<workgroup> staged_columns: array<vec4f, 16u * STAGED_LINES>;

// STAGED_LINES lines of each operand of a product of 64 rows by 64 columns.

var<workgroup> staged_rows: array<vec4f, 16u * STAGED_LINES>;
var<workgroup> staged_columns: array<vec4f, 16u * STAGED_LINES>;

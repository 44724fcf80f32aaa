// Inner products of points that are rounded to a byte a coordinate. A point's first line is its scale, and each further
// one is a whole number that holds three signed bytes. See `backend/gpu/rounded.rs`.

var<private> row_slot: u32;

fn load_rows(quad: u32) {
    row_slot = slot(quad, params.window.lines);
}

// Each column has the three coordinates of one of four points.
fn unpacked(line: vec4f) -> mat4x3f {
    let words = vec4u(line);
    return mat4x3f(unpack4x8snorm(words.x).xyz, unpack4x8snorm(words.y).xyz, unpack4x8snorm(words.z).xyz, unpack4x8snorm(words.w).xyz);
}

fn score(strip: u32, start: mat2x4f) {
    let column_slot = slot(2u * strip, params.window.lines);
    t$r_$c = vec4f(0.0);
    for (var line = 4u; line < 4u * params.window.lines; line += 4u) {
        let x$r = transpose(unpacked(rows[row_slot + line + $ru]));
        let y = array(unpacked(columns[column_slot + line]), unpacked(columns[column_slot + line + 1u]));
        t$r_$c += x$r * y[$c / 4][$c % 4];
    }
    let row_scales$r = rows[row_slot + $ru];
    let column_scales = mat2x4f(columns[column_slot], columns[column_slot + 1u]);
    t$r_$c = start[$c / 4][$c % 4] + t$r_$c * row_scales$r * column_scales[$c / 4][$c % 4];
}

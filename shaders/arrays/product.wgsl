// result += factor · left · rightᵀ
// The tile stays in registers, and the threads of a workgroup read the same eight rows of `right`.

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(quad: u32, strip: u32, at: u32) {
    let left_slot = slot(quad, params.operand_lines);
    let right_slot = slot(2u * strip, params.operand_lines);
    var sum$r_$c = vec4f(0.0);
    for (var k = 4u * params.first_line; k < 4u * params.end_line; k += 4u) {
        let x$r = left[left_slot + k + $ru];
        let y = mat2x4f(right[right_slot + k], right[right_slot + k + 1u]);
        sum$r_$c += x$r * y[$c / 4][$c % 4];
    }
    result[at + 4u * $cu + $ru] += params.factor * sum$r_$c;
}

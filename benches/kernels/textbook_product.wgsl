// A naive product of two square row-major matrices, as a baseline, with one thread per output entry.
// Neighbouring threads read neighbouring entries of `right`. The matrices' size is the number of workgroups
// along y.

@group(0) @binding(0) var<storage, read> left: array<f32>;
@group(0) @binding(1) var<storage, read> right: array<f32>;
@group(0) @binding(2) var<storage, read_write> result: array<f32>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(num_workgroups) groups: vec3u) {
    var sum = 0.0;
    for (var k = 0u; k < groups.y; k++) {
        sum += left[id.y * groups.y + k] * right[k * groups.y + id.x];
    }
    result[id.y * groups.y + id.x] = sum;
}

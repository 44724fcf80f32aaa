// The kernel that writes per-point results into a strided buffer owned by the application, and leaves the
// rest of that buffer untouched. One thread writes one row i:
//
//     number_ik = offsets_ik + factor_i · scales_k · mean_ik,
//
// where mean_ik is the weighted mean of feature k that a reduction found for the row.

struct Params {
    first_row: u32,
    end_row: u32,
    // The number of f32 values that this dispatch writes in each row.
    count: u32,
    // The position, within each destination row, of the first value written.
    first_number: u32,
    // The distance, in f32 elements, between the starts of consecutive rows of the destination buffer.
    stride: u32,
    // The number of vec4fs of a reduction's output that `sums` holds for every four rows: the maximum scores,
    // the sums of weights, and one weighted sum per feature. If it is 0, there are no weighted means to add,
    // and only `offsets` is written.
    width: u32,
}

// For one row of the result: the index of the row to write in the application's buffer, and the factor on its
// plan-weighted means of the features.
struct Row {
    destination: u32,
    factor: f32,
}

@group(0) @binding(2) var<storage, read_write> written: array<f32>;
@group(0) @binding(3) var<storage, read> rows: array<Row>;
@group(0) @binding(4) var<storage, read> offsets: array<f32>;
@group(0) @binding(5) var<storage, read> scales: array<f32>;
@group(0) @binding(6) var<storage, read> sums: array<f32>;

fn write_row(row: u32) {
    let top_at = 4u * (row / 4u) * params.width + row % 4u;
    let has_means = params.width > 0u && sums[top_at] > UNREACHABLE;
    for (var k = 0u; k < params.count; k++) {
        var number = offsets[row * params.count + k];
        if has_means {
            number += rows[row].factor * (scales[k] * (sums[top_at + 4u * (2u + k)] / sums[top_at + 4u]));
        }
        written[rows[row].destination * params.stride + params.first_number + k] = number;
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if params.first_row + id.x < params.end_row {
        write_row(params.first_row + id.x);
    }
    finish(thread);
}

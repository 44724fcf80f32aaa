// Writes rows of numbers into an application's buffer, and leaves what lies between them. A thread takes one row.
//
// Number k of a row is `offsets[k] + factor · scales[k] · mean_k`, where the means are those of a reduction's features.

struct Params {
    first_row: u32,
    end_row: u32,
    // The numbers that each row gets, and where the first of them goes within its row.
    count: u32,
    first_number: u32,
    // The numbers from one row's start in the buffer to the next's.
    stride: u32,
    // The vec4fs of a vec4 in `sums`, as `merge/sums.wgsl` writes them, or 0 if there are no means.
    width: u32,
}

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

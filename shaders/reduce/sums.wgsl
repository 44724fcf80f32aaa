// The parameters and the accumulators shared by all the f32 reduction kernels. A thread accumulates
// THREAD_VEC4S vec4s of rows over one split (subset) of the columns, and stores the result in `partials`,
// laid out as `common/partials.wgsl` describes.

struct Params {
    @size(64) window: Window,
    // The number of vec4s (4 rows each) in the chunk of rows being reduced, which is the part of them that
    // fits one binding.
    vec4s: u32,
    // 1 if this is the pass's first dispatch over these rows, and so overwrites `partials`. 0 if it adds to
    // them.
    starts_sums: u32,
    // The offset, in vec4fs, of the rows' previous softmins in the buffer `bias`. Only the centred reduction
    // reads them, to bound each row's scores without searching for their maximum.
    softmin_offset: u32,
    // The factor that undoes, in an inner product on matrix units, the scaling of both operands into f16's
    // range.
    product_scale: f32,
}

@group(0) @binding(2) var<storage, read_write> partials: array<vec4f>;

// Each row's maximum score so far.
var<private> top: array<vec4f, THREAD_VEC4S>;
// Each row's sum of weights so far, relative to the weight of its maximum score `top`.
var<private> sum: array<vec4f, THREAD_VEC4S>;
// Each row's sums of weight × value, one for each channel (a cost or a feature), on the same scale as `sum`.
var<private> channels: array<Channels, THREAD_VEC4S>;

fn clear_sums() {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        top[r] = vec4f(LOWEST);
        sum[r] = vec4f(0.0);
        channels[r] = Channels();
    }
}

// Writes this thread's partial log-sum-exps and weighted sums to `partials`, after merging in those of the
// pass's earlier dispatches.
fn store_sums(vec4_index: u32, split: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let at = partial_offset(split, vec4_index + r);
        // Earlier dispatches of this pass summed other columns of the same rows, so merge their sums in.
        if params.starts_sums == 0u {
            let local_top = top[r];
            top[r] = max(local_top, partials[at]);
            let local_scale = weight(local_top, top[r]);
            let earlier_scale = weight(partials[at], top[r]);
            let earlier_sum = partials[at + 1u] * earlier_scale;
            sum[r] = sum[r] * local_scale + earlier_sum;
            let earlier_share = earlier_sum / max(sum[r], vec4f(SMALLEST_SUM));
            for (var f = 0u; f < CHANNELS; f++) {
                let both = mat2x4f(channels[r][f], partials[at + 2u + f]);
                channels[r][f] = joined_channel(both, mat2x4f(local_scale, earlier_scale), earlier_share, at);
            }
        }
        partials[at] = top[r];
        partials[at + 1u] = sum[r];
        for (var f = 0u; f < CHANNELS; f++) {
            partials[at + 2u + f] = channels[r][f];
        }
    }
}

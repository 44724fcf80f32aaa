// The sums of a thread's THREAD_VEC4S vec4s of rows, over one split of the columns.

struct Params {
    @size(64) window: Window,
    // Vec4s in the chunk of rows.
    vec4s: u32,
    // 1 if `partials` holds nothing yet.
    starts_sums: u32,
    // Where the rows' last softmins start in the bias's buffer, in vec4s.
    softmin_offset: u32,
    // What undoes the scaling of the operands of matrix units.
    product_scale: f32,
}

@group(0) @binding(2) var<storage, read_write> partials: array<vec4f>;

// Each row's highest score so far, and its sums of weights relative to that: alone, and times each channel's values.
var<private> top: array<vec4f, THREAD_VEC4S>;
var<private> sum: array<vec4f, THREAD_VEC4S>;
var<private> channels: array<Channels, THREAD_VEC4S>;

fn clear_sums() {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        top[r] = vec4f(LOWEST);
        sum[r] = vec4f(0.0);
        channels[r] = Channels();
    }
}

fn store_sums(vec4_index: u32, split: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let at = partial_slot(split, vec4_index + r);
        // Earlier dispatches covered other columns.
        if params.starts_sums == 0u {
            let own = top[r];
            top[r] = max(own, partials[at]);
            let kept = weight(own, top[r]);
            let earlier = weight(partials[at], top[r]);
            let earlier_sum = partials[at + 1u] * earlier;
            sum[r] = sum[r] * kept + earlier_sum;
            let earlier_share = earlier_sum / max(sum[r], vec4f(SMALLEST_SUM));
            for (var f = 0u; f < CHANNELS; f++) {
                let both = mat2x4f(channels[r][f], partials[at + 2u + f]);
                channels[r][f] = joined_channel(both, mat2x4f(kept, earlier), earlier_share, at);
            }
        }
        partials[at] = top[r];
        partials[at + 1u] = sum[r];
        for (var f = 0u; f < CHANNELS; f++) {
            partials[at + 2u + f] = channels[r][f];
        }
    }
}

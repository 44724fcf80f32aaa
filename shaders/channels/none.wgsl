// The softmin alone.

fn prepare(strip: u32) {
    score(strip, strip_bias(strip));
}

// The softmin alone. Each piece in this folder scores a strip, and then adds the weights in `tile` to the channels.

fn score_strip(strip: u32) {
    score(strip, strip_bias(strip));
}

fn add_channels(strip: u32) {}

// The softmin alone.

fn with_strip(earlier: Channels, strip: Strip) -> Channels {
    return earlier;
}

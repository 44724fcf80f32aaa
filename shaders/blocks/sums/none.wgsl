// The piece of the block reduction for a plain softmin, which has no channels (extra weighted sums) to
// update.

fn updated_channels(earlier: Channels, terms: TileTerms) -> Channels {
    return earlier;
}

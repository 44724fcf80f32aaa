// The softmin alone.

fn with_column_tile(earlier: Channels, column_tile: ColumnTile) -> Channels {
    return earlier;
}

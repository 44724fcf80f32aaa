// The online log-sum-exp: Σ_j 2^(inverse temperature · (bias_j − K_ij)), which leaves the weights in `tile`. The sums, the
// channels' too, are rescaled once per column tile.

fn add_tile() {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let previous = top[r];
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            top[r] = max(top[r], tile[r][c]);
        }
        let decay = weight(previous, top[r]);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = weight(tile[r][c], top[r]);
        }
        let first_half = (tile[r][0] + tile[r][1]) + (tile[r][2] + tile[r][3]);
        let second_half = (tile[r][4] + tile[r][5]) + (tile[r][6] + tile[r][7]);
        sum[r] = sum[r] * decay + (first_half + second_half);
        for (var f = 0u; f < CHANNELS; f++) {
            channels[r][f] *= decay;
        }
    }
}

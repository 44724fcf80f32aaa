// The online log-sum-exp (online softmax) of the register-tiled reduction. For each column tile of 8 columns,
//
//     new_top = max(top, max_j score_j)
//     sum     = sum · 2^(β (top − new_top)) + Σ_j 2^(β (score_j − new_top)),
//
// where β is the inverse temperature. So the sums are rescaled once per column tile, not once per pair.

// Adds the scores in `tile` to each row's online log-sum-exp (a running maximum and sum), and rescales its
// weighted sums of costs or features to the new maximum. It leaves the pairs' weights in `tile`.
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

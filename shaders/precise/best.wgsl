// The extended-precision top-k kernel, with k = LANES = 4. For each row and each split (subset) of the
// columns, `results` holds four (score, column) pairs in descending order of score. `pairs.wgsl` has the
// loop.

// The current row's highest scores so far, in descending order.
var<private> scores: array<Wide, LANES>;
// The column index of each entry of `scores`, as an f32.
var<private> partners: array<f32, LANES>;

// Loads the four best scores and their columns that earlier dispatches left for one row and subset of the
// columns, from record `result` of `results`. In the first dispatch it clears the scores.
fn start_row(result: u32) {
    for (var rank = 0u; rank < LANES; rank++) {
        scores[rank] = select(results[8u * result + 2u * rank], widened(LOWEST), params.starts == 1u);
        partners[rank] = narrow(results[8u * result + 2u * rank + 1u]);
    }
}

// Inserts a column into the current row's sorted list of best scores, if it beats the last entry.
fn visit(column: u32, score: Wide) {
    if narrow(minus(score, scores[LANES - 1u])) > 0.0 {
        var carried = score;
        var partner = f32(column);
        // Insertion sort: once the new score has found its rank, every later entry moves down by one.
        var is_placed = false;
        for (var rank = 0u; rank < LANES; rank++) {
            is_placed = is_placed || narrow(minus(carried, scores[rank])) > 0.0;
            let displaced = scores[rank];
            let displaced_partner = partners[rank];
            scores[rank] = select(displaced, carried, is_placed);
            partners[rank] = select(displaced_partner, partner, is_placed);
            carried = select(carried, displaced, is_placed);
            partner = select(partner, displaced_partner, is_placed);
        }
    }
}

fn end_row(result: u32) {
    for (var rank = 0u; rank < LANES; rank++) {
        results[8u * result + 2u * rank] = scores[rank];
        results[8u * result + 2u * rank + 1u] = widened(partners[rank]);
    }
}

// The LANES highest scores of each row, from the highest down, each followed by its column.

var<private> scores: array<Wide, LANES>;
var<private> partners: array<f32, LANES>;

fn start_row(result: u32) {
    for (var rank = 0u; rank < LANES; rank++) {
        scores[rank] = select(results[8u * result + 2u * rank], widened(LOWEST), params.starts == 1u);
        partners[rank] = narrow(results[8u * result + 2u * rank + 1u]);
    }
}

fn visit(column: u32, score: Wide) {
    if narrow(minus(score, scores[LANES - 1u])) > 0.0 {
        var carried = score;
        var partner = f32(column);
        // Once it has found its place, each of the rest moves down by one.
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

// Points in at most four dimensions: a thread's rows stay in registers.

var<private> x$r_$k: vec4f;

fn load_rows(quad: u32) {
    let at = slot(quad, params.window.lines);
    x$r_$k = rows[at + 4u * $ku + $ru];
}

fn score(strip: u32, start: mat2x4f) {
    let at = slot(2u * strip, params.window.lines);
    let y$k = mat2x4f(columns[at + 4u * $ku], columns[at + 4u * $ku + 1u]);
    // A cost that is its own sum starts from the bias, and saves an addition.
    t$r_$c = vec4f(select(0.0, start[$c / 4][$c % 4], ADDITIVE));
    t$r_$c = add_term(t$r_$c, x$r_$k, y$k[$c / 4][$c % 4]);
    if !ADDITIVE {
        q$r_$c = -t$r_$c;
        t$r_$c = start[$c / 4][$c % 4] - cost(q$r_$c);
    }
}

// One channel for each feature of the columns, times the cost's derivative in the squared distance.

fn add_channels(strip: u32) {
    // A cost with a corner has the subgradient 0 where two points meet.
    t$r_$c *= select(vec4f(0.0), slope(max(q$r_$c, vec4f(1e-20))), q$r_$c > vec4f(1e-20));
    add_features(strip);
}

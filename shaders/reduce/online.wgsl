// The online log-sum-exp: Σ_j 2^(sharpness · (bias_j − K_ij)), which leaves the weights in t. The sums, the
// channels' too, are rescaled once per strip.

fn add_tile() {
    let previous$r = top$r;
    top$r = max(top$r, t$r_$c);
    let decay$r = weight(previous$r, top$r);
    t$r_$c = weight(t$r_$c, top$r);
    sum$r = sum$r * decay$r + (((t$r_0 + t$r_1) + (t$r_2 + t$r_3)) + ((t$r_4 + t$r_5) + (t$r_6 + t$r_7)));
    channel$r_$f *= decay$r;
}

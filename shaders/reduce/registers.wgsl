// The online reduction, with each thread loading its own rows and columns into registers.

fn reduce(quad: u32, split: u32) {
    load_rows(quad);
    start_walk(quad, split);
    while has_strip() {
        let strip = next_strip();
        score_strip(strip);
        add_tile();
        add_channels(strip);
    }
}

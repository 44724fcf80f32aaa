// Every row visits every strip.

// Where a quad's list of strips starts, and its length.
fn list_of(quad: u32) -> vec2u {
    return vec2u(0u, params.window.strips);
}

fn strip_at(position: u32) -> u32 {
    return position;
}

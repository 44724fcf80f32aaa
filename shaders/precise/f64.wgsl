// A wide number as an f64. `split.wgsl` has the same functions for a device that has none.

alias Wide = f64;

fn wide(high: f32, low: f32) -> Wide {
    return f64(high) + f64(low);
}

fn narrow(x: Wide) -> f32 {
    return f32(x);
}

fn plus(x: Wide, y: Wide) -> Wide {
    return x + y;
}

fn times(x: Wide, y: Wide) -> Wide {
    return x * y;
}

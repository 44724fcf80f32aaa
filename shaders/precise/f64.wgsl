// The extended-precision type `Wide` of the precise kernels, as a native f64. `split.wgsl` defines the same
// functions on pairs of f32, for a GPU without f64.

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

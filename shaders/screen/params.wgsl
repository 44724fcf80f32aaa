// What the kernels around a screened reduction share.

struct Params {
    @size(64) window: Window,
    // Vec4s of rows.
    vec4s: u32,
    // 0 if the pass may only use the screen. It is then held back if any row fails, and the host takes a dense one.
    may_rescreen: u32,
    // The workgroups of `drift`, at most WORKGROUP.
    drift_groups: u32,
}

@group(0) @binding(2) var<storage, read_write> screen: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> mask: array<atomic<u32>>;
@group(0) @binding(5) var<storage, read> bias: array<vec4f>;

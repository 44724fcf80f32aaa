// The parameters and bindings of the screening kernels that run before and after a screened reduction:
// `drift`, `renew`, `check`, `adopt` and `tally`. `layout.wgsl` describes the method and the buffers.

struct Params {
    @size(64) window: Window,
    // The number of rows in the pass, in vec4s (4 rows each).
    vec4s: u32,
    // 1 if the pass may rebuild the mask of blocks to visit, for rows that fail the check on their skipped
    // mass. If it is 0 and any row fails, the pass is marked as not ready, and the host runs a dense pass
    // instead.
    may_rescreen: u32,
    // The number of workgroups that measure how far the bias has moved since the screening mask was built
    // (`drift.wgsl`). It is at most WORKGROUP, because `renew.wgsl` has one thread to read each workgroup's
    // result.
    drift_groups: u32,
}

@group(0) @binding(2) var<storage, read_write> screen: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> mask: array<atomic<u32>>;
@group(0) @binding(5) var<storage, read> bias: array<vec4f>;

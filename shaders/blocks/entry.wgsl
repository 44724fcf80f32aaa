// The entry point of the block reductions (`reduce.wgsl`) that do not use matrix units. One workgroup reduces
// block `group.x` of 64 rows, over the eight splits of the columns numbered from 8 · `group.y`.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread_index: u32) {
    thread = thread_index;
    reduce_blocks(group);
}

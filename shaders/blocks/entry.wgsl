// The entry point of the reductions in blocks that use no matrix units.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    thread = own_thread;
    reduce_blocks(group);
}

// The column selection of a dense block reduction: every block of 64 rows visits every block of 64 columns of
// its problem. `blocks/reduce.wgsl` describes the four functions.

fn visits_rows(row_block: u32) -> bool {
    return true;
}

fn visits_block(row_block: u32, block: u32) -> bool {
    return true;
}

fn panel_stride() -> u32 {
    return 1u;
}

fn mark_block(row_block: u32, block: u32, place: Place) {}

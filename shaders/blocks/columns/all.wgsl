// Every block of rows visits every block of its problem's columns.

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

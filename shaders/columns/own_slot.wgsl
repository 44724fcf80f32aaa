// In a batch, a row visits the strips of its own problem.

var<private> position: u32;
var<private> end_position: u32;

fn start_walk(quad: u32, split: u32) {
    let first = quad / params.window.slot_quads * (params.window.slot_quads / 2u);
    position = first + params.window.first_step * params.window.splits + split;
    end_position = first + min(params.window.end_step * params.window.splits, state_of(quad).strips);
}

fn has_strip() -> bool {
    return position < end_position;
}

fn next_strip() -> u32 {
    position += params.window.splits;
    return position - params.window.splits;
}

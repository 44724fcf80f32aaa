// Every row visits every strip. Each piece in this folder walks one split of a thread's strips.

var<private> position: u32;
var<private> end_position: u32;

fn start_walk(quad: u32, split: u32) {
    position = params.window.first_step * params.window.splits + split;
    end_position = min(params.window.end_step * params.window.splits, params.window.strips);
}

fn has_strip() -> bool {
    return position < end_position;
}

fn next_strip() -> u32 {
    position += params.window.splits;
    return position - params.window.splits;
}

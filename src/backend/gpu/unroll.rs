//! Unrolls the loops of a kernel's WGSL whose bounds are constants.

/// Returns `code` with each loop `for (var i = 0u; i < NAME; i++) { … }` unrolled, where `counts` gives the
/// value of `NAME`. Such a loop must have no `break` or `continue`.
///
/// Unrolling does not change the meaning. It is needed because naga adds a counter to every loop, which stops
/// the driver from unrolling it, and so from keeping the arrays that it indexes in registers.
pub(super) fn unrolled(code: &str, counts: &[(&str, usize)]) -> String {
    const LOOP: &str = "for (var ";
    let (mut result, mut rest) = (String::new(), code);
    while let Some((before, after)) = rest.split_once(LOOP) {
        result += before;
        let variable = after.split(' ').next().unwrap_or_default();
        let counted = counts.iter().find_map(|&(name, count)| {
            let header = format!("{variable} = 0u; {variable} < {name}; {variable}++) {{");
            Some((after.strip_prefix(&header)?, count))
        });
        let Some((body_onwards, count)) = counted else {
            result += LOOP;
            rest = after;
            continue;
        };
        let (body, after_body) = body_onwards.split_at(block_length(body_onwards));
        let body = unrolled(body, counts);
        result.extend((0..count).map(|index| format!("{{ const {variable} = {index}u;{body}\n")));
        rest = after_body;
    }
    result + rest
}

/// Returns the length in bytes of a braced block, its closing brace included. `code` starts just after the
/// opening brace.
fn block_length(code: &str) -> usize {
    let mut depth = 1;
    let closing = code.find(|letter| {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        depth == 0
    });
    closing.map_or(code.len(), |at| at + 1)
}

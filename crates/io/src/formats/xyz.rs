//! Reads XYZ files: text tables of points, which may start with a line for their count and a comment line.

use crate::error::{Parsed, bail};
use crate::frame::DataFrame;
use crate::options::Reading;
use crate::table;
use crate::text::Text;

pub fn read(mut text: Text, reading: &Reading) -> Parsed<DataFrame> {
    let mut blocks = std::iter::from_fn(|| text.next_block().transpose()).collect::<Parsed<Vec<String>>>()?;
    let lines = || blocks.iter().flat_map(|block| block.lines());
    if let Some(count) = lines().next().and_then(|line| line.trim().parse::<usize>().ok()) {
        let total = lines().count() - lines().rev().take_while(|line| line.trim().is_empty()).count();
        let Some(above @ (1 | 2)) = total.checked_sub(count) else {
            bail!(
                "line 1 promises {count} points, but {} lines follow; correct that count, or if the file \
                 holds several frames, keep just one",
                total - 1
            )
        };
        // Blank out the XYZ file's opening count and comment lines rather than removing them, so that errors
        // give true line numbers.
        blocks[0] = "\n".repeat(above) + blocks[0].splitn(above + 1, '\n').nth(above).unwrap_or("");
    }
    let mut blocks = blocks.into_iter();
    table::read(|| Ok(blocks.next()), reading)
}

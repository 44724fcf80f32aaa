// The tile lists of one side, in one buffer of words.
//
// A cell of the rows' k-d tree has a span: where its list starts, its number of entries, and its number of column tiles.
// The spans of the row tiles come first. An entry stands for a group of eight column tiles: the group's number, over a mask of
// those that are kept. No mask is empty.

const SPAN_WORDS = 3u;
const MASK = 255u;

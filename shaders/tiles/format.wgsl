// The format of one side's tile lists, which `search.wgsl` writes and `columns/masked.wgsl` reads. They are
// stored in one buffer of u32.
//
// Each cell of the rows' k-d tree has a list of column tiles, described by a span of three words: the list's
// offset, its number of entries, and its number of column tiles. The spans of the leaves, which are the row
// tiles, come first in the buffer.
//
// An entry covers a group of eight consecutive column tiles: it is (group index << 8) | mask, where the mask
// has one bit for each column tile that is kept. No entry has an empty mask.

// The size in words of a tile list's descriptor: its offset, its number of entries and its number of column
// tiles.
const SPAN_WORDS = 3u;
// Selects the low 8 bits of an entry in a sparse pass's tile list, which say which of the entry's eight
// column tiles are visited.
const MASK = 255u;

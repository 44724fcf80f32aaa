//! Memory for stored kernel tiles. The page faults of filling fresh memory take longer than computing the
//! tiles, so a large arena requests huge pages.

use memmap2::MmapMut;

use super::tiles::KernelTile;

/// The smallest buffer of stored kernel tiles, in bytes, that is memory-mapped. A smaller one comes from the
/// allocator, which may reuse pages that have already been faulted in.
const MIN_MAPPED_BYTES: usize = 1 << 22;

/// A fixed-capacity list of kernel tiles that never reallocates. Pages that are never written use no physical
/// memory.
pub(super) enum Arena {
    Heap(Vec<KernelTile>),
    /// An anonymous memory map, and the number of tiles written to it.
    Mapped(MmapMut, usize),
}

impl Default for Arena {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl Arena {
    /// Returns an empty arena with a capacity of `tiles` tiles. If the operating system refuses to map the
    /// memory, the capacity is 0.
    pub fn with_capacity(tiles: usize) -> Self {
        let bytes = tiles * size_of::<KernelTile>();
        if bytes < MIN_MAPPED_BYTES {
            return Self::Heap(Vec::with_capacity(tiles));
        }
        let Ok(map) = MmapMut::map_anon(bytes) else { return Self::default() };
        // Huge pages are only a hint. An operating system without them returns an error, which is ignored.
        #[cfg(target_os = "linux")]
        drop(map.advise(memmap2::Advice::HugePage));
        Self::Mapped(map, 0)
    }

    /// Returns how many more tiles fit in the arena.
    pub fn spare_capacity(&self) -> usize {
        match self {
            Self::Heap(tiles) => tiles.capacity() - tiles.len(),
            Self::Mapped(map, len) => map.len() / size_of::<KernelTile>() - len,
        }
    }

    /// Appends the tiles in `new`, which must fit in the spare capacity.
    pub fn extend(&mut self, new: &[KernelTile]) {
        match self {
            Self::Heap(tiles) => tiles.extend_from_slice(new),
            Self::Mapped(map, len) => {
                bytemuck::cast_slice_mut(map)[*len..][..new.len()].copy_from_slice(new);
                *len += new.len();
            }
        }
    }

    pub fn tiles(&self) -> &[KernelTile] {
        match self {
            Self::Heap(tiles) => tiles,
            Self::Mapped(map, len) => &bytemuck::cast_slice(map)[..*len],
        }
    }
}

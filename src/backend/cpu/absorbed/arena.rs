//! Memory for stored tiles. Filling new memory costs more in page faults than computing the tiles does, so a large arena
//! asks for huge pages.

use memmap2::MmapMut;

use super::tiles::Tile;

/// A smaller arena comes from the allocator, which may have memory that was touched before.
const MIN_MAPPED_BYTES: usize = 1 << 22;

/// A list of tiles that never moves. Pages that stay unwritten cost nothing.
pub(super) enum Arena {
    Heap(Vec<Tile>),
    /// With the tiles that it holds.
    Mapped(MmapMut, usize),
}

impl Default for Arena {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl Arena {
    /// If the system refuses the memory, it has room for nothing.
    pub fn with_room(tiles: usize) -> Self {
        let bytes = tiles * size_of::<Tile>();
        if bytes < MIN_MAPPED_BYTES {
            return Self::Heap(Vec::with_capacity(tiles));
        }
        let Ok(map) = MmapMut::map_anon(bytes) else { return Self::default() };
        // Only advice, which a kernel without huge pages turns down.
        #[cfg(target_os = "linux")]
        drop(map.advise(memmap2::Advice::HugePage));
        Self::Mapped(map, 0)
    }

    /// The tiles that still fit.
    pub fn room(&self) -> usize {
        match self {
            Self::Heap(tiles) => tiles.capacity() - tiles.len(),
            Self::Mapped(map, len) => map.len() / size_of::<Tile>() - len,
        }
    }

    pub fn extend(&mut self, new: &[Tile]) {
        match self {
            Self::Heap(tiles) => tiles.extend_from_slice(new),
            Self::Mapped(map, len) => {
                bytemuck::cast_slice_mut(map)[*len..][..new.len()].copy_from_slice(new);
                *len += new.len();
            }
        }
    }

    pub fn tiles(&self) -> &[Tile] {
        match self {
            Self::Heap(tiles) => tiles,
            Self::Mapped(map, len) => &bytemuck::cast_slice(map)[..*len],
        }
    }
}

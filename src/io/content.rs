//! What a file holds, before any of its columns is picked.

use super::array::{Array, Raster};
use super::mesh::Mesh;
use super::sheet::{Block, Frame};

pub enum Content {
    /// Points, a matrix or a grid, as the user says.
    Array(Array),
    Raster(Raster),
    Mesh(Mesh),
    Block(Block),
    Frame(Frame),
}

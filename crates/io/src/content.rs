//! What a file holds, before any of its columns is picked.

use super::array::{Array, Raster};
use super::block::Block;
use super::frame::Frame;
use super::mesh::Mesh;

pub enum Content {
    /// Points, a matrix or a grid, as the user says.
    Array(Array),
    Raster(Raster),
    Mesh(Mesh),
    Block(Block),
    Frame(Frame),
}

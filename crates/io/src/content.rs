//! What a file holds, before any of its columns is picked.

use super::array::{FileArray, Raster};
use super::block::NumberBlock;
use super::frame::DataFrame;
use super::mesh::Mesh;

pub enum Content {
    /// Points, a matrix or a grid, as the user says.
    Array(FileArray),
    Raster(Raster),
    Mesh(Mesh),
    Block(NumberBlock),
    Frame(DataFrame),
}

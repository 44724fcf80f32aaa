//! The parsed content of a file, before columns are selected as coordinates, weights and labels.

use super::array::{FileArray, Raster};
use super::block::NumberBlock;
use super::frame::DataFrame;
use super::mesh::Mesh;

/// What a format's parser returns: the data of a file, before any columns are selected.
pub enum Content {
    /// A plain n-dimensional array. The caller decides whether it is points, a matrix or weights on a grid.
    Array(FileArray),
    /// An image or a volume.
    Raster(Raster),
    Mesh(Mesh),
    /// A dense or sparse matrix of numbers, which may have column names and row labels.
    Block(NumberBlock),
    /// A table whose columns may be of different types.
    Frame(DataFrame),
}

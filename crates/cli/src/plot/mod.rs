//! `--plot`: pictures of a matching, or of a series of measures.
//!
//! A `view` projects points, and a `stage` scales that into a panel of the `canvas`. `raster` draws grids as images.

mod canvas;
mod matching;
mod raster;
mod series;
mod stage;
mod view;

use std::path::PathBuf;

use anyhow::{Result, bail};

use self::canvas::Canvas;
pub use self::matching::matching;
pub use self::series::{SeriesFrame, series};
pub use self::view::Axis;
use crate::BadInput;
use crate::whole_file::probe;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct PlotArgs {
    /// Draw the result, as .png or .svg
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// The axis that points up in a plot of 3-D points [default: y, or z for STL]
    #[arg(long, value_name = "AXIS", value_enum, requires = "plot")]
    up: Option<Axis>,
}

impl PlotArgs {
    fn is_svg(&self) -> Result<bool> {
        match self
            .plot
            .as_ref()
            .and_then(|path| path.extension())
            .map(|extension| extension.to_ascii_lowercase())
        {
            Some(extension) if extension == "svg" || extension == "png" => Ok(extension == "svg"),
            _ => bail!(BadInput("--plot: the file's name must end in .png or .svg".into())),
        }
    }

    pub fn path(&self) -> Option<&PathBuf> {
        self.plot.as_ref()
    }

    /// Refuses before the work what could not be written after it. Returns whether a plot is wanted.
    pub fn check(&self) -> Result<bool> {
        let Some(path) = &self.plot else { return Ok(false) };
        self.is_svg()?;
        probe(path).map(|()| true)
    }

    /// `draw` is given the axis that the user wants to point up.
    pub fn write(&self, draw: impl FnOnce(Option<Axis>) -> Result<Canvas>) -> Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        let canvas = draw(self.up)?;
        if self.is_svg()? { canvas.write_svg(path) } else { canvas.write_png(path) }
    }
}

//! `--plot`: draws a matching, or a series of measures, as PNG or SVG.
//!
//! A `view::View` projects the data to 2-D, and a `stage::Viewport` maps that projection to pixels in one
//! panel of a `canvas::Canvas`. `raster` draws grids as images.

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
use crate::whole_file::check_writable;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct PlotArgs {
    /// Draw the result to this .png or .svg file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Axis that points up in a --plot of 3-D points [default: y, or z for STL files]
    #[arg(long, value_name = "AXIS", value_enum, requires = "plot")]
    up: Option<Axis>,
}

impl PlotArgs {
    /// Returns `true` if the plot's file name ends in .svg and `false` if in .png. Anything else is an error.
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

    /// Returns whether a plot was requested, or an error if its file is not a writable .png or .svg, or is an
    /// input. Call it before solving, so that a bad path wastes no work.
    pub fn check(&self) -> Result<bool> {
        let Some(path) = &self.plot else { return Ok(false) };
        self.is_svg()?;
        check_writable(path).map(|()| true)
    }

    /// Calls `draw` and writes the canvas that it returns to the `--plot` file. Does nothing without
    /// `--plot`. `draw` receives the `--up` axis, if one was given.
    pub fn write(&self, draw: impl FnOnce(Option<Axis>) -> Result<Canvas>) -> Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        let canvas = draw(self.up)?;
        if self.is_svg()? { canvas.write_svg(path) } else { canvas.write_png(path) }
    }
}

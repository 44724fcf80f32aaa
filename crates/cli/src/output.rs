//! Writes results to files and to standard output.

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result, bail};
use ferrot::{Gradient, Grid, Matrix, Measure, Plan};
use image::codecs::png::PngEncoder;
use image::{ExtendedColorType, ImageEncoder};
use npyz::WriterBuilder;

use crate::BadInput;
use crate::folder::StagedRun;
use crate::sides::Coupling;

impl StagedRun {
    /// The `--out` files that hold a measure's points and weights, as [`Self::write_measure`] writes them.
    pub const MEASURE_FILES: [&str; 2] = ["points.npy", "weights.npy"];

    /// Returns the names of the `--out` files that [`Self::write_solution`] writes: both sides' potentials
    /// and marginals. `is_exact` (ε = 0) adds the sparse `pairs.npy`, and `with_plan` adds the dense
    /// `plan.npy`.
    pub fn solution_files(is_exact: bool, with_plan: bool) -> Vec<String> {
        let vectors = ["potential_a", "potential_b", "marginal_a", "marginal_b"].into_iter();
        vectors
            .chain(is_exact.then_some("pairs"))
            .chain(with_plan.then_some("plan"))
            .map(|name| format!("{name}.npy"))
            .collect()
    }

    /// Returns the names of the files that [`Self::write_gradient`] writes for sides a and b: the gradients
    /// with respect to the weights and to `variable`, which is `"points"` or `"distances"`.
    pub fn gradient_files(variable: &str) -> Vec<String> {
        ["a", "b"]
            .into_iter()
            .flat_map(|side| [variable, "weights"].map(|name| format!("gradient_{name}_{side}.npy")))
            .collect()
    }

    /// Writes `values`, which are in row-major order, to `{name}.npy` as a float64 array of this `shape`.
    pub fn write_array(&self, name: &str, shape: &[usize], values: &[f64]) -> Result<()> {
        self.write(&format!("{name}.npy"), |file| {
            let shape: Vec<u64> = shape.iter().map(|&len| len as u64).collect();
            let mut writer =
                npyz::WriteOptions::new().default_dtype().shape(&shape).writer(file).begin_nd()?;
            writer.extend(values.iter().copied())?;
            Ok(writer.finish()?)
        })
    }

    pub fn write_vector(&self, name: &str, values: &[f64]) -> Result<()> {
        self.write_array(name, &[values.len()], values)
    }

    pub fn write_matrix(&self, name: &str, matrix: &Matrix) -> Result<()> {
        self.write_array(name, &[matrix.nrows(), matrix.ncols()], matrix.as_slice())
    }

    pub fn write_measure(&self, measure: &Measure) -> Result<()> {
        self.write_matrix("points", measure.points())?;
        self.write_vector("weights", measure.weights())
    }

    /// Writes the gradient of one `side` (`"a"` or `"b"`) as two arrays: one with respect to its weights, and
    /// one with respect to `variable`, which is `"points"` or `"distances"`.
    pub fn write_gradient(&self, side: &str, variable: &str, gradient: &Gradient) -> Result<()> {
        self.write_matrix(&format!("gradient_{variable}_{side}"), &gradient.points)?;
        self.write_vector(&format!("gradient_weights_{side}"), &gradient.weights)
    }

    /// Writes both sides' potentials and marginals. At ε = 0 it also writes the plan's nonzero entries as
    /// rows of (row, column, mass), and if `with_plan` is set, the dense plan.
    pub fn write_solution(&self, coupling: Coupling, with_plan: bool) -> Result<()> {
        for (side, name) in ["a", "b"].into_iter().enumerate() {
            self.write_vector(&format!("potential_{name}"), coupling.potentials[side])?;
            self.write_vector(&format!("marginal_{name}"), coupling.marginals[side])?;
        }
        if coupling.is_exact {
            let pairs = coupling.plan.to_sparse(0.0)?;
            let values: Vec<f64> =
                pairs.iter().flat_map(|pair| [pair.row as f64, pair.column as f64, pair.mass]).collect();
            self.write_array("pairs", &[pairs.len(), 3], &values)?;
        }
        if with_plan { self.write_matrix("plan", &coupling.plan.to_dense()?) } else { Ok(()) }
    }

    /// Writes `weights` as the greyscale image `{name}.png`, in which 0 is black and `peak` is white, or the
    /// reverse if `invert` is set. Does nothing unless the grid has two axes.
    pub fn write_image(
        &self,
        name: &str,
        grid: &Grid,
        weights: &[f64],
        peak: f64,
        invert: bool,
    ) -> Result<()> {
        let &[height, width] = grid.shape() else { return Ok(()) };
        let levels = weights.iter().map(|weight| (255.0 * weight / peak).round() as u8);
        let pixels: Vec<u8> = levels.map(|level| if invert { 255 - level } else { level }).collect();
        self.write(&format!("{name}.png"), |file| {
            Ok(PngEncoder::new(file).write_image(
                &pixels,
                width as u32,
                height as u32,
                ExtendedColorType::L8,
            )?)
        })
    }
}

/// Returns an error if a dense plan of this shape is too large for `--save-plan`. Call it before solving.
pub fn check_dense_plan([rows, columns]: [usize; 2]) -> Result<()> {
    if rows.saturating_mul(columns) > Plan::MAX_DENSE_ENTRIES {
        let gib = 8.0 * rows as f64 * columns as f64 / f64::from(1 << 30);
        bail!(BadInput(format!(
            "--save-plan: a dense {rows} × {columns} plan takes {gib:.1} GiB, and the limit is 8 GiB; \
             --matches lists each point's best partners"
        )));
    }
    Ok(())
}

/// Prints a line on standard output. A broken pipe, as when the output goes to `head`, is not an error.
pub fn print(line: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("cannot write to standard output")
        }
        _ => Ok(()),
    }
}

/// Returns `label` for a CSV cell, with a leading apostrophe if a spreadsheet would run it as a formula.
pub fn escape_formula(label: String) -> String {
    let is_formula = label.trim_start().starts_with(['=', '+', '-', '@'])
        && !label.parse::<f64>().is_ok_and(f64::is_finite);
    if is_formula { format!("'{label}") } else { label }
}

/// Returns `text` without control characters, which a terminal would act on and XML cannot hold. Text longer
/// than `max_characters` is cut there and ends with an ellipsis.
pub fn printable(text: &str, max_characters: usize) -> String {
    let mut shown = text.chars().filter(|c| !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}'));
    let start: String = shown.by_ref().take(max_characters).collect();
    if shown.next().is_some() { start + "…" } else { start }
}

/// Formats `value` to six significant digits, in scientific notation below 1e-4 and from 1e7.
pub fn number(value: f64) -> String {
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e7).contains(&rounded.abs()) {
        format!("{}", rounded + 0.0)
    } else {
        format!("{rounded:e}")
    }
}

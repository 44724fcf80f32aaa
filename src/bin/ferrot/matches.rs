//! A plan as people read it: a table of matches, and a plot.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::output::{number, probe, write_whole};
use crate::sides::{Coupling, InputSide, MatchedSide};
use crate::{BadInput, interrupt, plot};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct MatchArgs {
    /// Write a CSV table of each point's best partners and the share of its mass that it keeps
    #[arg(long, value_name = "FILE")]
    matches: Option<PathBuf>,
    /// The partners of each point in that table
    #[arg(long, value_name = "K", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    partners: u16,
    /// Draw the clouds, the matching and the discarded mass, as .png or .svg
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

impl MatchArgs {
    /// Refuses before the work what could not be written after it.
    pub fn check(&self, input_sides: &[InputSide; 2]) -> Result<()> {
        if let Some(path) = &self.plot {
            plot::is_svg(path)?;
            if input_sides.iter().any(|input| input.points.is_none()) {
                bail!(BadInput("--plot needs points, and a matrix has none; --matches gives a table".into()));
            }
        }
        self.matches.iter().chain(&self.plot).try_for_each(|path| probe(path))
    }

    pub fn write(&self, [a, b]: &[InputSide; 2], coupling: Coupling) -> Result<()> {
        if interrupt::was_requested() {
            return Ok(());
        }
        let Coupling { plan, marginals, shares_a_space, .. } = coupling;
        let sides = [
            MatchedSide { input: a, marginal: marginals[0], plan },
            MatchedSide { input: b, marginal: marginals[1], plan: plan.transpose() },
        ];
        self.matches.iter().try_for_each(|path| write_table(path, sides, self.partners.into()))?;
        self.plot.iter().try_for_each(|path| plot::write(path, sides, shares_a_space))
    }
}

fn write_table(path: &Path, sides: [MatchedSide; 2], partners: usize) -> Result<()> {
    let partners = partners.min(sides[0].marginal.len().max(sides[1].marginal.len()));
    write_whole(path, |file| {
        let mut table = csv::Writer::from_writer(file);
        let ranks = (1..=partners).flat_map(|rank| [format!("partner_{rank}"), format!("share_{rank}")]);
        table.write_record(["side", "row", "label", "kept"].map(String::from).into_iter().chain(ranks))?;
        for (name, own, other) in [("a", sides[0], sides[1]), ("b", sides[1], sides[0])] {
            for (row, best) in own.plan.top_k(partners)?.into_iter().enumerate() {
                let mut record =
                    vec![name.into(), row.to_string(), as_text(own.input.label(row)), number(own.kept(row))];
                for entry in best.iter().filter(|entry| entry.mass > 0.0) {
                    record.extend([
                        as_text(other.input.label(entry.column)),
                        number(entry.mass / own.input.weights[row]),
                    ]);
                }
                record.resize(4 + 2 * partners, String::new());
                table.write_record(record)?;
            }
        }
        Ok(table.flush()?)
    })
}

/// An apostrophe keeps a spreadsheet from running a label as a formula.
fn as_text(label: String) -> String {
    let is_formula = label.trim_start().starts_with(['=', '+', '-', '@'])
        && !label.parse::<f64>().is_ok_and(f64::is_finite);
    if is_formula { format!("'{label}") } else { label }
}

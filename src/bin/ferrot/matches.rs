//! A plan as people read it: a table of matches, and a plot.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use ferrot::{Matrix, Plan};

use crate::input::Input;
use crate::output::{number, probe, write_whole};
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

/// One side, as it was given.
pub struct Party {
    pub points: Option<Matrix>,
    pub weights: Vec<f64>,
    pub labels: Option<Vec<String>>,
}

/// One side, with what the plan does to it.
#[derive(Clone, Copy)]
pub struct Matched<'a> {
    pub party: &'a Party,
    pub marginal: &'a [f64],
    /// From this side.
    pub plan: Plan<'a>,
}

impl From<Input> for Party {
    fn from(Input { measure, labels, .. }: Input) -> Self {
        Self { points: Some(measure.points().clone()), weights: measure.weights().to_vec(), labels }
    }
}

impl Party {
    /// The row's number, from 0, where there are no labels.
    pub fn label(&self, row: usize) -> String {
        self.labels.as_ref().map_or_else(|| row.to_string(), |labels| labels[row].clone())
    }
}

impl Matched<'_> {
    /// The share of a point's mass that the plan moves.
    pub fn kept(&self, row: usize) -> f64 {
        if self.party.weights[row] > 0.0 { self.marginal[row] / self.party.weights[row] } else { 0.0 }
    }
}

impl MatchArgs {
    /// Refuses before the work what could not be written after it.
    pub fn check(&self, parties: &[Party; 2]) -> Result<()> {
        if let Some(path) = &self.plot {
            plot::is_svg(path)?;
            if parties.iter().any(|party| party.points.is_none()) {
                bail!(BadInput("--plot needs points, and a matrix has none; --matches gives a table".into()));
            }
        }
        self.matches.iter().chain(&self.plot).try_for_each(|path| probe(path))
    }

    /// `shared` tells whether the two sides' points are in one space.
    pub fn write(&self, [a, b]: &[Party; 2], plan: Plan, marginals: [&[f64]; 2], shared: bool) -> Result<()> {
        if interrupt::has_come() {
            return Ok(());
        }
        let sides = [
            Matched { party: a, marginal: marginals[0], plan },
            Matched { party: b, marginal: marginals[1], plan: plan.transpose() },
        ];
        self.matches.iter().try_for_each(|path| write_table(path, sides, self.partners.into()))?;
        self.plot.iter().try_for_each(|path| plot::write(path, sides, shared))
    }
}

fn write_table(path: &Path, sides: [Matched; 2], partners: usize) -> Result<()> {
    let partners = partners.min(sides[0].marginal.len().max(sides[1].marginal.len()));
    write_whole(path, |file| {
        let mut table = csv::Writer::from_writer(file);
        let ranks = (1..=partners).flat_map(|rank| [format!("partner_{rank}"), format!("share_{rank}")]);
        table.write_record(["side", "row", "label", "kept"].map(String::from).into_iter().chain(ranks))?;
        for (name, own, other) in [("a", sides[0], sides[1]), ("b", sides[1], sides[0])] {
            for (row, best) in own.plan.top_k(partners)?.into_iter().enumerate() {
                let mut record =
                    vec![name.into(), row.to_string(), as_text(own.party.label(row)), number(own.kept(row))];
                for entry in best.iter().filter(|entry| entry.mass > 0.0) {
                    record.extend([
                        as_text(other.party.label(entry.column)),
                        number(entry.mass / own.party.weights[row]),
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

//! A plan as people read it: a table of matches, and a plot.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::output::{as_text, number};
use crate::plot::{self, PlotArgs};
use crate::sides::{Coupling, InputSide, MatchedSide};
use crate::whole_file::{probe, write_whole};
use crate::{BadInput, interrupt};

/// A partner is negligible under this share of the point's weight, or under this share of what its best partner gets.
const MIN_SHARE: f64 = 1e-6;
const MIN_SHARE_OF_BEST: f64 = 1e-4;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct MatchArgs {
    /// Write a CSV table of each point's best partners and the share of its mass that it keeps
    #[arg(long, value_name = "FILE")]
    matches: Option<PathBuf>,
    /// The most partners of each point in that table
    #[arg(long, value_name = "K", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    partners: u16,
    #[command(flatten)]
    plot: PlotArgs,
}

impl MatchArgs {
    /// Refuses before the work what could not be written after it.
    pub fn check(&self, input_sides: &[InputSide; 2]) -> Result<()> {
        if self.plot.check()? && input_sides.iter().any(|input| input.measure.is_none()) {
            bail!(BadInput("--plot needs points, and a matrix has none; --matches gives a table".into()));
        }
        if self.matches.is_some() && self.matches.as_ref() == self.plot.path() {
            bail!(BadInput("--matches and --plot name the same file".into()));
        }
        self.matches.iter().try_for_each(|path| probe(path))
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
        self.plot.write(|up| plot::matching(sides, shares_a_space, up))
    }
}

fn write_table(path: &Path, sides: [MatchedSide; 2], partners: usize) -> Result<()> {
    let partners = partners.min(sides[0].marginal.len().max(sides[1].marginal.len()));
    write_whole(path, |file| {
        let mut table = csv::Writer::from_writer(file);
        let ranks = (1..=partners).flat_map(|rank| [format!("partner_{rank}"), format!("share_{rank}")]);
        table.write_record(["side", "row", "label", "kept"].map(String::from).into_iter().chain(ranks))?;
        for (name, own, other) in [("a", sides[0], sides[1]), ("b", sides[1], sides[0])] {
            let is_grid = own.input.measure.as_ref().is_some_and(|measure| measure.grid().is_some());
            for (row, best) in own.plan.top_k(partners)?.into_iter().enumerate() {
                let weight = own.input.weights[row];
                if is_grid && weight == 0.0 {
                    continue;
                }
                // With room for the whole other side, the table is the plan, and only rounding is left out of it.
                let least = match best.first().map_or(0.0, |entry| entry.mass) {
                    _ if other.marginal.len() <= partners => f64::EPSILON * weight,
                    most => (MIN_SHARE * weight).max(MIN_SHARE_OF_BEST * most),
                };
                let mut record =
                    vec![name.into(), row.to_string(), as_text(own.input.label(row)), number(own.kept(row))];
                for entry in best.iter().filter(|entry| entry.mass > least) {
                    record.extend([as_text(other.input.label(entry.column)), number(entry.mass / weight)]);
                }
                record.resize(4 + 2 * partners, String::new());
                table.write_record(record)?;
            }
        }
        Ok(table.flush()?)
    })
}

//! Human-readable views of a plan: the `--matches` table of best partners, and the `--plot` of a matching.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::output::{escape_formula, number};
use crate::plot::{self, PlotArgs};
use crate::sides::{Coupling, InputSide, MatchedSide};
use crate::whole_file::{check_writable, write_whole};
use crate::{BadInput, interrupt};

/// The `--matches` table omits a partner that receives at most this fraction of a point's weight, unless
/// `--partners` is large enough to list the whole plan.
const MIN_SHARE: f64 = 1e-6;
/// The `--matches` table omits a partner that receives at most this fraction of what the point's best partner
/// receives, unless `--partners` is large enough to list the whole plan.
const MIN_SHARE_OF_BEST: f64 = 1e-4;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct MatchArgs {
    /// Write a CSV table of each point's best partners to this file
    ///
    /// The table has one row per point of both sides, with the fraction of the point's weight
    /// that is matched and the fraction that goes to each partner.
    #[arg(long, value_name = "FILE", verbatim_doc_comment)]
    matches: Option<PathBuf>,
    /// Maximum number of partners per point in the --matches table, from 1 to 1000
    #[arg(long, value_name = "K", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    partners: u16,
    #[command(flatten)]
    plot: PlotArgs,
}

impl MatchArgs {
    /// Checks that the `--matches` table and the `--plot`, if requested, can be written for these inputs.
    /// Call it before solving, so that a bad option wastes no work.
    pub fn check(&self, input_sides: &[InputSide; 2]) -> Result<()> {
        if self.plot.check()? && input_sides.iter().any(|input| input.measure.is_none()) {
            bail!(BadInput(
                "--plot needs points, and a cost or distance matrix has none; use --matches for a table"
                    .into()
            ));
        }
        if self.matches.is_some() && self.matches.as_ref() == self.plot.path() {
            bail!(BadInput("--matches and --plot name the same file; give each its own".into()));
        }
        self.matches.iter().try_for_each(|path| check_writable(path))
    }

    /// Writes the `--matches` table of best partners and the `--plot` of the plan, if requested. Writes
    /// neither after an interrupt.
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
                // The mass at or below which a partner is omitted. If the table has a column for every point
                // of the other side, it shows the whole plan, and omits only masses at the level of rounding.
                let threshold = match best.first().map_or(0.0, |entry| entry.mass) {
                    _ if other.marginal.len() <= partners => f64::EPSILON * weight,
                    best_mass => (MIN_SHARE * weight).max(MIN_SHARE_OF_BEST * best_mass),
                };
                let mut record = vec![
                    name.into(),
                    row.to_string(),
                    escape_formula(own.input.label(row)),
                    number(own.kept(row)),
                ];
                for entry in best.iter().filter(|entry| entry.mass > threshold) {
                    record.extend([
                        escape_formula(other.input.label(entry.column)),
                        number(entry.mass / weight),
                    ]);
                }
                record.resize(4 + 2 * partners, String::new());
                table.write_record(record)?;
            }
        }
        Ok(table.flush()?)
    })
}

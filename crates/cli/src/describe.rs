//! Describes what was read from each input file, for the summary's `read` lines and the JSON's `inputs`.

use ferrot::Measure;
use ferrot_io::{Input, Provenance};
use serde_json::{Value, json};

use crate::output::{number, printable};
use crate::sides::InputSide;

/// The most column names that the summary lists for one input, so that its description fits on a line.
const MAX_NAMES: usize = 6;
/// The most characters of a column's name that the summary shows.
const MAX_NAME_CHARACTERS: usize = 24;

/// What was read from one input file: its path, format, size and columns.
#[derive(Clone, Copy)]
pub struct Description<'a> {
    origin: &'a Provenance,
    /// The input's points, or `None` if it is the rows or columns of a cost or distance matrix.
    measure: Option<&'a Measure>,
    points: usize,
}

impl<'a> From<&'a Input> for Description<'a> {
    fn from(input: &'a Input) -> Self {
        Self { origin: &input.origin, measure: Some(&input.measure), points: input.measure.weights().len() }
    }
}

impl<'a> From<&'a InputSide> for Description<'a> {
    fn from(side: &'a InputSide) -> Self {
        Self { origin: &side.origin, measure: side.measure.as_ref(), points: side.weights.len() }
    }
}

impl Description<'_> {
    /// Returns the number of coordinates of the input's points, or `None` if it has only a matrix.
    pub fn dimension(self) -> Option<usize> {
        self.measure.map(|measure| measure.points().ncols())
    }

    /// Returns the positions in the file, counted from 1, of the columns that were read as coordinates.
    /// Returns `None` for a grid or a matrix.
    fn column_numbers(self) -> Option<Vec<usize>> {
        let dimension = self.measure.filter(|measure| measure.grid().is_none())?.points().ncols();
        let all = || (0..dimension).collect();
        Some(self.origin.positions.clone().unwrap_or_else(all).iter().map(|position| position + 1).collect())
    }

    /// Returns an input file's path, format, size and columns, as an entry of the JSON report's `inputs`.
    pub fn json(self) -> Value {
        let (grid, numbers) = (self.measure.and_then(Measure::grid), self.column_numbers());
        json!({
            "path": self.origin.path.to_string_lossy(),
            "format": self.origin.format,
            "points": self.points,
            "dimension": self.dimension(),
            "columns": Some(&self.origin.names).filter(|names| numbers.is_some() && !names.is_empty()),
            "column_numbers": numbers,
            "shape": grid.map(|grid| grid.shape()),
            "spacing": grid.map(|grid| grid.spacing()),
        })
    }

    /// Returns the text that describes one input file in the printed summary, such as
    /// `x.csv (table): 200 points in 2-D`.
    pub fn line(self) -> String {
        let file = format!(
            "{} ({})",
            printable(&self.origin.path.to_string_lossy(), usize::MAX),
            self.origin.format
        );
        if let Some(grid) = self.measure.and_then(Measure::grid) {
            let shape: Vec<String> = grid.shape().iter().map(usize::to_string).collect();
            let spacing: Vec<String> = grid.spacing().iter().map(|&step| number(step)).collect();
            return format!(
                "{file}: a {}-D grid of {} cells, {} apart",
                shape.len(),
                shape.join(" × "),
                spacing.join(" × ")
            );
        }
        let Some(numbers) = self.column_numbers() else {
            return format!("{file}: {} points of a matrix", self.points);
        };
        let cloud = format!("{file}: {} points in {}-D", self.points, numbers.len());
        if self.origin.names.is_empty() && self.origin.positions.is_none() {
            return cloud;
        }
        let name = |(k, number): (usize, &usize)| {
            self.origin
                .names
                .get(k)
                .filter(|name| !name.is_empty())
                .map_or_else(|| number.to_string(), |name| printable(name, MAX_NAME_CHARACTERS))
        };
        let names: Vec<String> = numbers.iter().enumerate().take(MAX_NAMES).map(name).collect();
        let more = if numbers.len() > MAX_NAMES {
            format!(" and {} more", numbers.len() - MAX_NAMES)
        } else {
            String::new()
        };
        format!("{cloud}, from columns {}{more}", names.join(", "))
    }
}

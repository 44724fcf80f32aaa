//! Matches columns by their names, and rows by their labels.

use std::collections::HashMap;

use super::error::{FileError, in_file};
use super::options::Reading;
use crate::error::Result;
use crate::model::Measure;

/// A measure, with what its file calls its points and its coordinates.
pub struct Input {
    /// The points and their weights.
    pub measure: Measure,
    /// A label for each point.
    pub labels: Option<Vec<String>>,
    /// A name for each coordinate, or none.
    pub(super) names: Vec<String>,
}

impl Input {
    /// Puts the coordinates in the order of `names`, if they have those names.
    pub(super) fn reorder(&mut self, names: &[String], reading: &Reading) -> Result<(), FileError> {
        let order: Vec<usize> =
            names.iter().filter_map(|name| self.names.iter().position(|own| own == name)).collect();
        if names != self.names
            && names.len() == self.names.len()
            && (0..names.len()).all(|column| order.contains(&column))
        {
            reading.note(&format!("its columns are taken in the order {names:?}"));
            let points = self.measure.points().select_columns(&order);
            self.measure = in_file(reading.path, || Ok(Measure::new(points, self.measure.weights())?))?;
            self.names = names.to_vec();
        }
        Ok(())
    }
}

/// `values` in the order of `order`, if that is another order of their `labels`.
pub(super) fn by_labels(values: &[f64], labels: &[String], order: &[String]) -> Option<Vec<f64>> {
    if order == labels || order.len() != values.len() {
        return None;
    }
    let mut by_label: HashMap<&String, f64> = labels.iter().zip(values.iter().copied()).collect();
    order.iter().map(|label| by_label.remove(label)).collect()
}

//! Translates between the problem's order of points and the k-d order in which the kernels hold them.

use std::sync::Arc;

use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::ops::resident::Resident;
use crate::ops::{Entry, Features, Operators, Pass, PassHint, RowsOfMeans, Sink, Softmin};

/// An adapter that presents `inner`, whose points are in k-d order, in the problem's own order of points.
pub(crate) struct Sorted {
    pub inner: Arc<dyn Operators>,
    /// For each side, the problem's index of the point at each position in k-d order.
    pub orders: [Arc<[usize]>; 2],
}

impl Sorted {
    fn sort(&self, side: Side, values: &[f64]) -> Vec<f64> {
        self.orders[side].iter().map(|&i| values[i]).collect()
    }

    fn restore(&self, side: Side, sorted: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; sorted.len()];
        self.orders[side].iter().zip(sorted).for_each(|(&i, &value)| values[i] = value);
        values
    }

    /// Calls `operator` on `pass`, with its bias permuted into k-d order.
    fn run<T>(&self, pass: Pass, operator: impl FnOnce(Pass) -> T) -> T {
        operator(Pass { bias: &self.sort(pass.side.other(), pass.bias), ..pass })
    }

    fn restore_entry(&self, side: Side, entry: Entry) -> Entry {
        Entry { row: self.orders[side][entry.row], column: self.orders[side.other()][entry.column], ..entry }
    }
}

impl Operators for Sorted {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        let update = hint.update.map(|update| update.select(&self.orders[pass.side]));
        let softmin = self
            .run(pass, |pass| self.inner.softmin_with(pass, PassHint { update: update.as_ref(), ..hint }))?;
        Ok(softmin.map(|values| self.restore(pass.side, values)))
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.restore(pass.side, &self.run(pass, |pass| self.inner.mean_cost(pass))?))
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let columns = &self.orders[pass.side.other()];
        let sorted = Features { value: &|j, k| (features.value)(columns[j], k), ..features };
        Ok(self.run(pass, |pass| self.inner.average(pass, sorted))?.scatter_rows(&self.orders[pass.side]))
    }

    fn write_means(&self, pass: Pass, features: Features, rows: RowsOfMeans) -> Result<bool> {
        let (order, columns) = (&self.orders[pass.side], &self.orders[pass.side.other()]);
        let sorted = Features { value: &|j, k| (features.value)(columns[j], k), ..features };
        let sorted_rows = RowsOfMeans {
            destination: &|i| (rows.destination)(order[i]),
            factor: &|i| (rows.factor)(order[i]),
            offset: &|i, k| (rows.offset)(order[i], k),
            ..rows
        };
        self.run(pass, |pass| self.inner.write_means(pass, sorted, sorted_rows))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.run(pass, |pass| {
            self.inner.best(pass, k, &mut |entry| sink(self.restore_entry(pass.side, entry)))
        })
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let floors = self.sort(pass.side, floors);
        self.run(pass, |pass| {
            self.inner.entries(pass, &floors, &mut |entry| sink(self.restore_entry(pass.side, entry)))
        })
    }

    fn resident(&self, epsilon: f64) -> Option<Resident<'_>> {
        let mut resident = self.inner.resident(epsilon)?;
        resident.frames[0].orders = Some(self.orders.each_ref().map(|order| &order[..]));
        Some(resident)
    }

    fn release(&self) {
        self.inner.release();
    }
}

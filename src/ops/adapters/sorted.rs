//! Sorts both clouds along k-d trees, so that tiles are compact in space, and keeps the problem's row order outside.

use std::sync::Arc;

use super::Upload;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::ops::resident::Resident;
use crate::ops::{Accuracy, AffineUpdate, Entry, Features, Operators, Pass, PassForecast, Sink};

pub(crate) struct Sorted {
    inner: Arc<dyn Operators>,
    /// The problem's row at each sorted position.
    orders: [Vec<usize>; 2],
}

impl Sorted {
    pub fn upload(
        points: &[Matrix; 2],
        cost: Cost,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
        inner: Upload,
    ) -> Result<Arc<dyn Operators>> {
        let orders = points.each_ref().map(spatial_order);
        let points = Side::BOTH.map(|side| points[side].select_rows(&orders[side]));
        let [a, b] =
            Side::BOTH.map(|side| orders[side].iter().map(|&i| weights[side][i]).collect::<Vec<_>>());
        Ok(Arc::new(Self { inner: inner(&Geometry::Clouds { points, cost }, [&a, &b], accuracy)?, orders }))
    }

    fn sort(&self, side: Side, values: &[f64]) -> Vec<f64> {
        self.orders[side].iter().map(|&i| values[i]).collect()
    }

    fn restore(&self, side: Side, sorted: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; sorted.len()];
        self.orders[side].iter().zip(sorted).for_each(|(&i, &value)| values[i] = value);
        values
    }

    fn run<T>(&self, pass: Pass, operator: impl FnOnce(Pass) -> T) -> T {
        operator(Pass { bias: &self.sort(pass.side.other(), pass.bias), ..pass })
    }

    fn restore_entry(&self, side: Side, entry: Entry) -> Entry {
        Entry { row: self.orders[side][entry.row], column: self.orders[side.other()][entry.column], ..entry }
    }
}

impl Operators for Sorted {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.restore(pass.side, &self.run(pass, |pass| self.inner.softmin(pass))?))
    }

    fn softmin_before(&self, pass: Pass, update: &AffineUpdate) -> Result<Vec<f64>> {
        let update = update.select(&self.orders[pass.side]);
        Ok(self.restore(pass.side, &self.run(pass, |pass| self.inner.softmin_before(pass, &update))?))
    }

    fn sums_both_sides(&self) -> bool {
        self.inner.sums_both_sides()
    }

    fn have_drafts(&self) -> bool {
        self.inner.have_drafts()
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.restore(pass.side, &self.run(pass, |pass| self.inner.mean_cost(pass))?))
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let columns = &self.orders[pass.side.other()];
        let sorted = Features { value: &|j, k| (features.value)(columns[j], k), ..features };
        Ok(self.run(pass, |pass| self.inner.average(pass, sorted))?.scatter_rows(&self.orders[pass.side]))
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
        resident.frames[0].orders = Some(self.orders.each_ref().map(Vec::as_slice));
        Some(resident)
    }

    fn roundoff(&self) -> f64 {
        self.inner.roundoff()
    }

    fn truncates(&self) -> bool {
        self.inner.truncates()
    }

    fn forecast(&self, forecast: PassForecast) {
        self.inner.forecast(forecast);
    }
}

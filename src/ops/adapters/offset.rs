//! Adds a constant for each row and each column to a geometry's costs. The host adjusts the inputs and
//! results of each pass, so the uploaded geometry does not change.

use std::sync::Arc;

use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::ops::resident::Resident;
use crate::ops::{Entry, Features, Operators, Pass, PassHint, Sink, Softmin};

/// An adapter for the costs `C_ij + offsets[A][i] + offsets[B][j]`, where C is the cost of the geometry
/// `inner`.
pub(crate) struct Offset {
    pub inner: Arc<dyn Operators>,
    pub offsets: [Vec<f64>; 2],
}

/// Returns `values + sign · offsets`, element by element.
fn plus(values: &[f64], sign: f64, offsets: &[f64]) -> Vec<f64> {
    values.iter().zip(offsets).map(|(value, offset)| value + sign * offset).collect()
}

impl Offset {
    /// Calls `operator` on `pass`, with the constants that are added to each column's costs subtracted from
    /// its bias.
    fn run<T>(&self, pass: Pass, operator: impl FnOnce(Pass) -> T) -> T {
        operator(Pass { bias: &plus(pass.bias, -1.0, &self.offsets[pass.side.other()]), ..pass })
    }

    fn shift(&self, pass: Pass, entry: Entry) -> Entry {
        Entry { score: entry.score - self.offsets[pass.side][entry.row], ..entry }
    }
}

impl Operators for Offset {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        let own = &self.offsets[pass.side];
        let update = hint.update.map(|update| update.minus_row_offsets(own));
        let softmin = self
            .run(pass, |pass| self.inner.softmin_with(pass, PassHint { update: update.as_ref(), ..hint }))?;
        Ok(softmin.map(|values| plus(values, 1.0, own)))
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let columns = self.average(pass, Features::new(1, &|j, _| self.offsets[pass.side.other()][j]))?;
        let own = self.run(pass, |pass| self.inner.mean_cost(pass))?;
        Ok(plus(&plus(&own, 1.0, columns.as_slice()), 1.0, &self.offsets[pass.side]))
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        self.run(pass, |pass| self.inner.average(pass, features))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.run(pass, |pass| self.inner.best(pass, k, &mut |entry| sink(self.shift(pass, entry))))
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let floors = plus(floors, 1.0, &self.offsets[pass.side]);
        self.run(pass, |pass| self.inner.entries(pass, &floors, &mut |entry| sink(self.shift(pass, entry))))
    }

    fn resident(&self, epsilon: f64) -> Option<Resident<'_>> {
        let mut resident = self.inner.resident(epsilon)?;
        let frame = &mut resident.frames[0];
        for side in Side::BOTH {
            for position in 0..self.offsets[side].len() {
                frame.offsets[side][position] += self.offsets[side][frame.row(side, position)];
            }
        }
        Some(resident)
    }

    fn release(&self) {
        self.inner.release();
    }
}

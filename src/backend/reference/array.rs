//! The reference [`DeviceArray`]: each matrix operation written directly from its definition, in f64.

use std::sync::Arc;

use super::Reference;
use crate::error::Result;
use crate::model::Geometry;
use crate::numeric::Matrix;
use crate::ops::array::{Comparison, DeviceArray, downcast, record_array_step};
use crate::ops::{Array, ArrayCosts, Meter, Operators, Processor};

/// An f64 matrix whose operations are plain loops, against which the other backends' arrays are checked.
pub(crate) struct ReferenceArray {
    pub matrix: Matrix,
    pub meter: Meter,
}

fn matrix_of(array: &dyn DeviceArray) -> &Matrix {
    &downcast::<ReferenceArray>(array).matrix
}

impl ReferenceArray {
    /// Adds to the call's work report one operation that visits every entry of `matrix`.
    fn record_visit(&self, matrix: &Matrix) {
        record_array_step(&self.meter, Processor::CpuF64, [matrix.nrows(), matrix.ncols()]);
    }

    /// Wraps the `matrix` that an operation computed in a new array, and adds the operation to the work
    /// report.
    fn result(&self, matrix: Matrix) -> Result<Array> {
        self.record_visit(&matrix);
        Ok(Arc::new(Self { matrix, meter: self.meter.clone() }))
    }
}

impl DeviceArray for ReferenceArray {
    fn times_transpose(&self, other: &dyn DeviceArray, factor: f64) -> Result<Array> {
        let (own, other) = (&self.matrix, matrix_of(other));
        let entry = |i, j| factor * own.row(i).iter().zip(other.row(j)).map(|(x, y)| x * y).sum::<f64>();
        self.result(Matrix::from_fn(own.nrows(), other.nrows(), entry))
    }

    fn blend(&self, other: &dyn DeviceArray, factors: [f64; 2]) -> Result<Array> {
        let other = matrix_of(other);
        self.result(self.matrix.clone().map(|i, j, own| factors[0] * own + factors[1] * other[(i, j)]))
    }

    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array> {
        self.result(self.matrix.clone().map(|i, j, own| (logs[0][i] + logs[1][j] - own).exp()))
    }

    fn compare(&self, other: &dyn DeviceArray) -> Result<Comparison> {
        self.record_visit(&self.matrix);
        let pairs = || self.matrix.as_slice().iter().zip(matrix_of(other).as_slice());
        Ok(Comparison {
            dot: pairs().map(|(x, y)| x * y).sum(),
            distance: pairs().map(|(x, y)| (x - y).abs()).sum(),
        })
    }

    fn contract_directly(
        &self,
        distances: [&dyn DeviceArray; 2],
        exponent: f64,
        factor: f64,
    ) -> Result<Array> {
        let ([a, b], plan) = (distances.map(matrix_of), &self.matrix);
        let entry = |i: usize, j: usize| {
            let pairs = (0..a.ncols()).flat_map(|k| (0..b.ncols()).map(move |l| (k, l)));
            factor
                * pairs.map(|(k, l)| (a[(i, k)] - b[(j, l)]).abs().powf(exponent) * plan[(k, l)]).sum::<f64>()
        };
        self.result(Matrix::from_fn(a.nrows(), b.nrows(), entry))
    }

    fn operators(&self, costs: ArrayCosts) -> Result<Arc<dyn Operators>> {
        let geometry = Geometry::Dense(self.matrix.clone().map(|_, _, own| costs.unit * own));
        Ok(Arc::new(Reference::new(geometry).with_meter(&self.meter)))
    }
}

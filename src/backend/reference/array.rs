//! The operations on arrays, by their definitions.

use std::sync::Arc;

use super::Reference;
use crate::error::Result;
use crate::model::Geometry;
use crate::numeric::Matrix;
use crate::ops::array::{Comparison, DeviceArray, downcast};
use crate::ops::{Array, ArrayCosts, Operators};

impl DeviceArray for Matrix {
    fn times_transpose(&self, other: &dyn DeviceArray, factor: f64) -> Result<Array> {
        let other: &Matrix = downcast(other);
        let entry = |i, j| factor * self.row(i).iter().zip(other.row(j)).map(|(x, y)| x * y).sum::<f64>();
        Ok(Arc::new(Matrix::from_fn(self.nrows(), other.nrows(), entry)))
    }

    fn blend(&self, other: &dyn DeviceArray, factors: [f64; 2]) -> Result<Array> {
        let other: &Matrix = downcast(other);
        Ok(Arc::new(self.clone().map(|i, j, own| factors[0] * own + factors[1] * other[(i, j)])))
    }

    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array> {
        Ok(Arc::new(self.clone().map(|i, j, own| (logs[0][i] + logs[1][j] - own).exp())))
    }

    fn compare(&self, other: &dyn DeviceArray) -> Result<Comparison> {
        let pairs = || self.as_slice().iter().zip(downcast::<Matrix>(other).as_slice());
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
        let [a, b] = distances.map(downcast::<Matrix>);
        let entry = |i: usize, j: usize| {
            let pairs = (0..a.ncols()).flat_map(|k| (0..b.ncols()).map(move |l| (k, l)));
            factor
                * pairs.map(|(k, l)| (a[(i, k)] - b[(j, l)]).abs().powf(exponent) * self[(k, l)]).sum::<f64>()
        };
        Ok(Arc::new(Matrix::from_fn(a.nrows(), b.nrows(), entry)))
    }

    fn operators(&self, costs: ArrayCosts) -> Result<Arc<dyn Operators>> {
        Ok(Arc::new(Reference(Geometry::Dense(self.clone().map(|_, _, own| costs.unit * own)))))
    }
}

//! Drafts that are corrected to be exact at one pair of biases, and so are near it for any bias nearby.

use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::ops::{AffineUpdate, DRAFT, Features, Operators, Pass, Sink};

/// Its softmins are `inner`'s drafts, each row with a constant added. Its other passes are `inner`'s own.
pub(crate) struct Drafted<'a> {
    inner: &'a dyn Operators,
    /// The true softmins at those biases, and the drafts there.
    exact: &'a [Vec<f64>; 2],
    drafts: [Vec<f64>; 2],
}

impl<'a> Drafted<'a> {
    /// `exact[side]` is the softmin at the rows of `side`, of the other side's bias.
    pub fn new(
        inner: &'a dyn Operators,
        epsilon: f64,
        biases: &[Vec<f64>; 2],
        exact: &'a [Vec<f64>; 2],
    ) -> Result<Self> {
        let draft = |side: Side| {
            inner.softmin(Pass { side, epsilon, bias: &biases[side.other()], truncation_tolerance: DRAFT })
        };
        Ok(Self { inner, exact, drafts: Side::try_both(draft)? })
    }

    /// A row that the sketch has missed moves by the others' mean.
    fn corrected(&self, side: Side, mut softmin: Vec<f64>) -> Vec<f64> {
        softmin.iter_mut().zip(&self.drafts[side]).for_each(|(now, then)| *now -= then);
        let (sum, count) = softmin
            .iter()
            .filter(|change| change.is_finite())
            .fold((0.0, 0.0), |(sum, count), change| (sum + change, count + 1.0));
        let mean = sum / f64::max(count, 1.0);
        softmin
            .iter()
            .zip(&self.exact[side])
            .map(|(&change, exact)| exact + if change.is_finite() { change } else { mean })
            .collect()
    }
}

impl Operators for Drafted<'_> {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.corrected(pass.side, self.inner.softmin(Pass { truncation_tolerance: DRAFT, ..pass })?))
    }

    fn softmin_before(&self, pass: Pass, update: &AffineUpdate) -> Result<Vec<f64>> {
        let offset = |((offset, exact), draft): ((&f64, &f64), &f64)| {
            Some(offset + update.slope * (exact - draft))
                .filter(|offset| offset.is_finite())
                .unwrap_or(f64::NEG_INFINITY)
        };
        let offsets = update
            .offsets
            .iter()
            .zip(&self.exact[pass.side])
            .zip(&self.drafts[pass.side])
            .map(offset)
            .collect();
        let (pass, update) =
            (Pass { truncation_tolerance: DRAFT, ..pass }, AffineUpdate { slope: update.slope, offsets });
        Ok(self.corrected(pass.side, self.inner.softmin_before(pass, &update)?))
    }

    fn sums_both_sides(&self) -> bool {
        self.inner.sums_both_sides()
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.inner.mean_cost(pass)
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        self.inner.average(pass, features)
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.inner.best(pass, k, sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.inner.entries(pass, floors, sink)
    }

    fn roundoff(&self) -> f64 {
        self.inner.roundoff()
    }
}

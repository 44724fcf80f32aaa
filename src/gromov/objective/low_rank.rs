//! The contraction on distances that have [`Factors`], with no N×M array.
//!
//! A distance is the bilinear form `u_iᵀ G u_k`. So the linearised cost depends on the plan only through its second
//! moments W of u and v, and its cross term is `−2 u_iᵀ Γ v_j` with `Γ = G W G′`. The constant coordinates give row and
//! column offsets. A singular value decomposition turns the rest into the squared distance between two clouds, in as
//! many dimensions as the lower rank, which the streaming kernels take as they take any other. Features add their own
//! dimensions.
//!
//! Between steps a plan is W and two potentials. The decomposition and the offsets cancel, so they are computed in f64 on
//! the host, in parallel sweeps over the points.

use std::cell::RefCell;
use std::ops::{Add, Range};

use nalgebra::{DMatrix, DMatrixView, DVector, DVectorView};
use rayon::prelude::*;

use super::contraction::{Contraction, Linearisation, LinearisedCost, NormalisedPlan};
use super::initial_plan::InitialPlan;
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::factors::Factors;
use crate::model::{Cost, Geometry, Problem, Side};
use crate::numeric::statistics::dot;
use crate::numeric::{Matrix, checkpoint};
use crate::ops::adapters::Offset;
use crate::ops::{Accuracy, Features, Pass, Prepared, Uploaded};
use crate::strategy::Path;

/// Keeps a covariance invertible, in units of the cloud's size.
const RIDGE: f64 = 1e-9;
/// Only a guard against a decomposition that never ends: the matrix is small.
const MAX_SVD_ITERATIONS: usize = 100_000;
/// The numbers of a cloud's table that one task takes, which then stay in its cache.
const BLOCK_NUMBERS: usize = 1 << 15;

/// One side.
struct LowRankSide {
    /// A column per point: the coordinates, then the features.
    table: DMatrix<f64>,
    /// The number of coordinates.
    rank: usize,
    /// G, with the constant coordinate first.
    form: DMatrix<f64>,
}

/// The mean and the covariance of a cloud, weighted by a marginal.
struct Moments {
    /// Of the whole table.
    mean: DVector<f64>,
    /// Of the coordinates.
    covariance: DMatrix<f64>,
    /// The sum of the features' variances.
    feature_variance: f64,
}

/// The contraction that keeps a cross term as Γ and a plan as W, each without its first row and column.
pub(crate) struct LowRank<'a> {
    device: &'a Device,
    problem: &'a GromovProblem,
    epsilon: f64,
    clouds: [LowRankSide; 2],
    /// The last step's embedded clouds, whose order the next step's keep while they move little.
    prepared: RefCell<Option<Prepared>>,
}

impl LowRankSide {
    fn new(factors: Factors, features: Option<&Matrix>) -> Self {
        let (rank, Factors { coordinates, form }) = (factors.rank(), factors);
        let table =
            DMatrix::from_fn(rank + features.map_or(0, Matrix::ncols), coordinates.nrows(), |k, i| {
                match features {
                    Some(features) if k >= rank => features[(i, k - rank)],
                    _ => coordinates[(i, k)],
                }
            });
        Self { table, rank, form }
    }

    /// What `task` gives for each block of points, in their order.
    fn by_blocks<T: Send>(&self, task: impl Fn(Range<usize>) -> T + Sync) -> Vec<T> {
        let (len, block) = (self.table.ncols(), BLOCK_NUMBERS.div_ceil(self.table.nrows()));
        let task = |first: usize| {
            checkpoint();
            task(first..len.min(first + block))
        };
        (0..len).into_par_iter().step_by(block).map(task).collect()
    }

    /// The sum of `term` over the blocks of points. Its rounding does not depend on the threads.
    fn sum<T: Send + Add<Output = T>>(&self, term: impl Fn(Range<usize>) -> T + Sync) -> T {
        self.by_blocks(term).into_iter().reduce(T::add).expect("a space has a point")
    }

    /// The table's columns for these points, less `mean`.
    fn centred(&self, points: Range<usize>, mean: &DVector<f64>) -> DMatrix<f64> {
        let mut centred = self.table.columns_range(points).into_owned();
        centred.column_iter_mut().for_each(|mut point| point -= mean);
        centred
    }

    fn moments(&self, marginal: &[f64]) -> Moments {
        let mean = self
            .sum(|points| self.table.columns_range(points.clone()) * DVectorView::from(&marginal[points]));
        // The covariance of the coordinates, and then in a last column the features' variance.
        let sums = self.sum(|points| {
            let mut scaled = self.centred(points.clone(), &mean);
            scaled
                .column_iter_mut()
                .zip(&marginal[points])
                .for_each(|(mut point, mass)| point *= mass.sqrt());
            let coordinates = scaled.rows(0, self.rank);
            let feature_variance = scaled.rows_range(self.rank..).norm_squared();
            (coordinates * coordinates.transpose()).insert_column(self.rank, feature_variance)
        });
        Moments { mean, feature_variance: sums[(0, self.rank)], covariance: sums.remove_column(self.rank) }
    }

    /// The mean of u.
    fn mean_u(&self, moments: &Moments) -> DVector<f64> {
        moments.mean.rows(0, self.rank).insert_row(0, 1.0)
    }

    /// `constant + linear · coordinates` at a point, from `(constant, linear)`.
    fn affine(&self, function: &DVector<f64>, point: usize) -> f64 {
        function[0]
            + dot(
                &function.as_slice()[1..],
                &self.table.as_slice()[point * self.table.nrows()..][..self.rank],
            )
    }
}

/// The second moments of u and v, from their means and the covariance of their coordinates.
fn second_moments(means: [&DVector<f64>; 2], covariance: DMatrix<f64>) -> DMatrix<f64> {
    covariance.insert_row(0, 0.0).insert_column(0, 0.0) + means[0] * means[1].transpose()
}

fn without_constants(matrix: &DMatrix<f64>) -> DMatrix<f64> {
    matrix.clone().remove_row(0).remove_column(0)
}

impl<'a> LowRank<'a> {
    /// If the problem [`is_low_rank`](GromovProblem::is_low_rank).
    pub fn new(device: &'a Device, problem: &'a GromovProblem, epsilon: f64) -> Option<Self> {
        if !problem.is_low_rank() {
            return None;
        }
        let [a, b] = Side::BOTH.map(|side| {
            let features = match &problem.features {
                Some(Geometry::Clouds { points, .. }) => Some(&points[side]),
                _ => None,
            };
            Some(LowRankSide::new(problem.spaces[side].factors()?, features))
        });
        device.meter().record_path(Path::GromovFactors);
        Some(Self { device, problem, epsilon, clouds: [a?, b?], prepared: RefCell::default() })
    }

    /// A cross term as the squared distances between two clouds, with row and column offsets.
    fn embedded(&self, cross: &DMatrix<f64>, marginals: &[Vec<f64>; 2]) -> Result<(Geometry, [Vec<f64>; 2])> {
        // Whitened where the mass is, the two clouds come out with one covariance, so neither dwarfs the other.
        let moments = Side::BOTH.map(|side| self.clouds[side].moments(&marginals[side]));
        let degenerate = || invalid("points", "their scales are too far apart for f64; rescale them");
        let roots = Side::try_both(|side| {
            let covariance = &moments[side].covariance;
            let ridge = covariance.diagonal().map(|variance| RIDGE * (1.0 + variance));
            (covariance + DMatrix::from_diagonal(&ridge))
                .cholesky()
                .map(|root| root.unpack())
                .ok_or_else(degenerate)
        })?;
        let whitened = roots[0].transpose() * cross * &roots[1];
        let finite = Some(whitened).filter(|matrix| matrix.iter().all(|entry| entry.is_finite()));
        let svd = finite
            .and_then(|matrix| matrix.try_svd(true, true, f64::EPSILON, MAX_SVD_ITERATIONS))
            .ok_or_else(degenerate)?;
        let (Some(u), Some(v_t)) = (svd.u, svd.v_t) else { return Err(degenerate()) };
        let (axes, scales) =
            ([u, v_t.transpose()], DMatrix::from_diagonal(&svd.singular_values.map(f64::sqrt)));

        let means = Side::BOTH.map(|side| moments[side].mean.rows(0, self.clouds[side].rank).into_owned());
        let (level, feature_scale) =
            (means[0].dot(&(cross * &means[1])), ((1.0 - self.problem.trade_off) / 2.0).sqrt());
        let [(x, rows), (y, columns)] = Side::try_both(|side| {
            let cloud = &self.clouds[side];
            let map =
                roots[side].tr_solve_lower_triangular(&(&axes[side] * &scales)).ok_or_else(degenerate)?;
            let (map, features) = (map.transpose(), cloud.table.nrows() - cloud.rank);
            // −2 uᵀΓv = |X − Y|² − |X|² − |Y|², and the terms that centring u and v took out.
            let linear = -2.0 * if side == Side::A { cross * &means[1] } else { cross.tr_mul(&means[0]) };
            let linear = linear.insert_row(0, level);
            let blocks = cloud.by_blocks(|points| {
                let embedded = &map * cloud.centred(points.clone(), &moments[side].mean).rows(0, cloud.rank);
                let offset = |(point, image): (usize, DVectorView<f64>)| {
                    cloud.affine(&linear, point) - image.norm_squared()
                };
                let offsets: Vec<f64> = points.clone().zip(embedded.column_iter()).map(offset).collect();
                let mut block = embedded.resize_vertically(map.nrows() + features, 0.0);
                block
                    .rows_range_mut(map.nrows()..)
                    .copy_from(&(feature_scale * cloud.table.view_range(cloud.rank.., points)));
                (Vec::from(block.data), offsets)
            });
            let (coordinates, offsets): (Vec<_>, Vec<_>) = blocks.into_iter().unzip();
            let embedded = Matrix::new(cloud.table.ncols(), map.nrows() + features, coordinates.concat());
            Ok::<_, crate::Error>((embedded, offsets.concat()))
        })?;
        Ok((Geometry::Clouds { points: [x, y], cost: Cost::SqEuclidean }, [rows, columns]))
    }

    /// Linearises at the plan with these marginals. `apply` multiplies that plan by a matrix with a row per point of b.
    fn contract(
        &self,
        marginals: &[Vec<f64>; 2],
        apply: impl FnOnce(Matrix) -> Result<Matrix>,
    ) -> Result<Linearisation<Self>> {
        let ([a, b], theta) = (&self.clouds, self.problem.trade_off);
        let moments = Side::BOTH.map(|side| self.clouds[side].moments(&marginals[side]));
        let centred = b.by_blocks(|points| Vec::from(b.centred(points, &moments[Side::B].mean).data));
        let width = b.table.nrows();
        let applied = apply(Matrix::new(b.table.ncols(), width, centred.concat()))?;
        let covariance = a.sum(|points| {
            let rows = &applied.as_slice()[points.start * width..points.end * width];
            let applied = DMatrixView::from_slice(rows, width, points.len());
            a.centred(points, &moments[Side::A].mean) * applied.transpose()
        });

        let means = Side::BOTH.map(|side| self.clouds[side].mean_u(&moments[side]));
        let joint = second_moments(means.each_ref(), covariance.view((0, 0), (a.rank, b.rank)).into());
        let gamma = &a.form * &joint * &b.form;
        let (mut distortion, mut cost_scale) = (-2.0 * gamma.dot(&joint), 2.0 * theta);
        let offsets = Side::BOTH.map(|side| {
            let (cloud, mean) = (&self.clouds[side], &means[side]);
            let own = second_moments([mean; 2], moments[side].covariance.clone());
            // Σ_k d(x_i, x_k)² π_k is this quadratic form in u_i.
            let squares = &cloud.form * &own * &cloud.form;
            distortion += squares.dot(&own);
            cost_scale *= (squares.dot(&own) - mean.dot(&(&cloud.form * mean)).powi(2)).max(0.0).sqrt();
            // The terms of Γ that depend on this side alone. The two sides share its constant.
            let mut edge: DVector<f64> = side.pick(gamma.column(0).into(), gamma.row(0).transpose());
            edge[0] /= 2.0;
            let mut linear = 2.0 * (squares.column(0) - edge);
            linear[0] -= squares[(0, 0)];
            let quadratic = without_constants(&squares);
            let blocks = cloud.by_blocks(|points| {
                let coordinates = cloud.table.view_range(..cloud.rank, points.clone());
                let terms = (&quadratic * coordinates).component_mul(&coordinates).row_sum();
                points
                    .zip(&terms)
                    .map(|(point, term)| theta * (cloud.affine(&linear, point) + term))
                    .collect::<Vec<_>>()
            });
            blocks.concat()
        });

        let feature_shift = moments[0].mean.rows_range(a.rank..) - moments[1].mean.rows_range(b.rank..);
        let spread = moments[0].feature_variance + moments[1].feature_variance + feature_shift.norm_squared();
        let feature_cost = spread - 2.0 * covariance.view_range(a.rank.., b.rank..).trace();
        cost_scale += (1.0 - theta) / 2.0 * spread;
        let cost = LinearisedCost { cross: theta * without_constants(&gamma), offsets };
        Ok(Linearisation { cost, plan: without_constants(&joint), distortion, feature_cost, cost_scale })
    }
}

impl Contraction for LowRank<'_> {
    type Cross = DMatrix<f64>;
    type Plan = DMatrix<f64>;

    fn linearise_initial(&self, initial: &InitialPlan) -> Result<Linearisation<Self>> {
        self.contract(&initial.marginals, |features| initial.apply(&features))
    }

    fn operators(
        &self,
        cross: &DMatrix<f64>,
        marginals: &[Vec<f64>; 2],
        accuracy: Accuracy,
    ) -> Result<Uploaded> {
        let (geometry, offsets) = self.embedded(cross, marginals)?;
        let problem = Problem::of(geometry, marginals.each_ref().map(|marginal| marginal[..].into()));
        let prepared = Prepared::updated(self.prepared.take().as_ref(), &problem);
        let uploaded = self.device.upload(&prepared, accuracy)?;
        self.prepared.replace(Some(prepared));
        Ok(uploaded.behind(|inner| Offset { inner, offsets }))
    }

    fn clouds(&self, cross: &DMatrix<f64>, marginals: &[Vec<f64>; 2]) -> Option<(Geometry, [Vec<f64>; 2])> {
        self.embedded(cross, marginals).ok()
    }

    fn linearise(
        &self,
        normalised: &NormalisedPlan<DMatrix<f64>>,
        operators: &Uploaded,
        truncation_tolerance: f64,
    ) -> Result<(Linearisation<Self>, f64)> {
        let linearised = self.contract(&normalised.marginals, |features| {
            let pass = Pass {
                side: Side::A,
                epsilon: self.epsilon,
                bias: &normalised.biases[Side::B],
                truncation_tolerance,
            };
            let means = operators.average(pass, Features::new(features.ncols(), &|j, k| features[(j, k)]))?;
            Ok(means.map(|i, _, mean| normalised.marginals[Side::A][i] * mean))
        })?;
        let mean = (1.0 - self.problem.trade_off) / 2.0 * linearised.feature_cost
            - 2.0 * normalised.cross.dot(&linearised.plan);
        Ok((linearised, mean))
    }

    /// Pinsker's bound, √⟨π − π′, log π − log π′⟩, which needs only the moments.
    fn change(
        &self,
        [(old, old_plan), (new, new_plan)]: [(&NormalisedPlan<DMatrix<f64>>, &DMatrix<f64>); 2],
    ) -> Result<f64> {
        let mut sum = 2.0 * (new_plan - old_plan).dot(&(&new.cross - &old.cross));
        for side in Side::BOTH {
            let masses = new.marginals[side].iter().zip(&old.marginals[side]).map(|(new, old)| new - old);
            let biases = new.biases[side].iter().zip(&old.biases[side]).map(|(new, old)| new - old);
            sum +=
                masses.zip(biases).filter(|pair| pair.0 != 0.0).map(|(mass, bias)| mass * bias).sum::<f64>();
        }
        Ok((sum / self.epsilon).abs().sqrt().min(2.0))
    }

    fn blend_crosses(&self, [own, other]: [&DMatrix<f64>; 2], factors: [f64; 2]) -> Result<DMatrix<f64>> {
        Ok(factors[0] * own + factors[1] * other)
    }
}

//! The linearised Gromov-Wasserstein cost for distances with low-rank [`Factors`], in memory linear in the
//! number of points.
//!
//! Each distance is a bilinear form, so the cost depends on the plan only through its second moments:
//!
//! ```text
//! d_ik = u_iᵀ G u_k        d′_jl = v_jᵀ G′ v_l
//! W = Σ_ij π_ij u_i v_jᵀ        Γ = G W G′        cross_ij = −2 u_iᵀ Γ v_j
//! ```
//!
//! The first coordinate of u and of v is the constant 1, which contributes row and column offsets. A singular
//! value decomposition turns the rest into the squared distance between two point clouds, whose dimension is
//! the lower of the two ranks, so the ordinary point-cloud kernels solve the inner problem. Features are
//! appended as further dimensions.
//!
//! Between steps, a plan is represented by W and two potentials. The squared distances and the offsets
//! largely cancel, so both are computed in f64 on the host, in parallel loops over the points.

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

/// When a low-rank Gromov-Wasserstein cost is embedded as two point clouds, this is added to the diagonal of
/// each side's covariance, times 1 + that variance, so that its Cholesky factorisation exists. The
/// coordinates are of order 1.
const RIDGE: f64 = 1e-9;
/// The iteration limit of the SVD that embeds a low-rank Gromov-Wasserstein cost as two point clouds. The
/// matrix is small, so this only guards against an endless loop.
const MAX_SVD_ITERATIONS: usize = 100_000;
/// The number of f64 values (the points' factor coordinates and features) in one block of a parallel loop
/// over [`LowRankSide::table`], chosen so that a block stays in cache.
const BLOCK_VALUES: usize = 1 << 15;

/// One space's low-rank factors, `d_ik = u_iᵀ G u_k` with `u = (1, coordinates)`, and its features.
struct LowRankSide {
    /// One column per point, holding its `rank` coordinates in the low-rank factorisation of the distances,
    /// and then any features of a fused problem.
    table: DMatrix<f64>,
    /// The number of coordinates per point in the low-rank factorisation of the distances, not counting the
    /// constant 1.
    rank: usize,
    /// The matrix G in the low-rank distances `d_ik = u_iᵀ G u_k`, of size `rank + 1`. Row and column 0
    /// belong to the constant 1 that each u starts with.
    form: DMatrix<f64>,
}

/// The mean and covariance of one side's coordinates in its low-rank distances, and of its features, weighted
/// by a plan's marginal.
struct Moments {
    /// The mean, under a plan's marginal, of the points' coordinates in the low-rank distances and then of
    /// their features.
    mean: DVector<f64>,
    /// The covariance, under a plan's marginal, of the points' coordinates in the low-rank distances, without
    /// their features.
    covariance: DMatrix<f64>,
    /// The sum of the variances of a fused problem's features on one side, under a plan's marginal.
    feature_variance: f64,
}

/// The [`Contraction`] that linearises the Gromov-Wasserstein cost for low-rank distances, `u_iᵀ G u_k` in a
/// and `v_jᵀ G′ v_l` in b. It stores a plan as its second moments `W = Σ π_ij u_i v_jᵀ`, and a cross term as
/// `θ G W G′`, both without the row and column of the constant coordinate.
pub(crate) struct LowRankContraction<'a> {
    device: &'a Device,
    problem: &'a GromovProblem,
    epsilon: f64,
    clouds: [LowRankSide; 2],
    /// The two point clouds whose squared distances gave the previous outer step's cost, or `None` before the
    /// first. The next step reuses their k-d order if they have moved little.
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

    /// Runs `task` in parallel on consecutive ranges of point indices, and returns the results in order.
    fn by_blocks<T: Send>(&self, task: impl Fn(Range<usize>) -> T + Sync) -> Vec<T> {
        let (len, block) = (self.table.ncols(), BLOCK_VALUES.div_ceil(self.table.nrows()));
        let task = |first: usize| {
            checkpoint();
            task(first..len.min(first + block))
        };
        (0..len).into_par_iter().step_by(block).map(task).collect()
    }

    /// Sums `term` over consecutive ranges of point indices. The order of summation is fixed, so the rounding
    /// does not depend on the number of threads.
    fn sum<T: Send + Add<Output = T>>(&self, term: impl Fn(Range<usize>) -> T + Sync) -> T {
        self.by_blocks(term).into_iter().reduce(T::add).expect("a space has a point")
    }

    /// Returns the low-rank coordinates and features of `points`, one column per point, with `mean`
    /// subtracted from each.
    fn centred(&self, points: Range<usize>, mean: &DVector<f64>) -> DMatrix<f64> {
        let mut centred = self.table.columns_range(points).into_owned();
        centred.column_iter_mut().for_each(|mut point| point -= mean);
        centred
    }

    fn moments(&self, marginal: &[f64]) -> Moments {
        let mean = self
            .sum(|points| self.table.columns_range(points.clone()) * DVectorView::from(&marginal[points]));
        // Each block yields the coordinates' covariance, with an extra column that carries the features'
        // variance, so that one reduction sums both.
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

    /// Returns the mean of `u = (1, coordinates)`: a 1 followed by the mean factor coordinates.
    fn mean_u(&self, moments: &Moments) -> DVector<f64> {
        moments.mean.rows(0, self.rank).insert_row(0, 1.0)
    }

    /// Evaluates the affine function `function[0] + function[1..] · coordinates` at the point `point`.
    fn affine(&self, function: &DVector<f64>, point: usize) -> f64 {
        function[0]
            + dot(
                &function.as_slice()[1..],
                &self.table.as_slice()[point * self.table.nrows()..][..self.rank],
            )
    }
}

/// Returns the second moments `E[u vᵀ]` for u and v of the form `(1, coordinates)`, given their `means` and
/// the cross-covariance of their coordinates.
fn second_moments(means: [&DVector<f64>; 2], covariance: DMatrix<f64>) -> DMatrix<f64> {
    covariance.insert_row(0, 0.0).insert_column(0, 0.0) + means[0] * means[1].transpose()
}

/// Returns `matrix` without row 0 and column 0, which belong to the constant coordinate.
fn without_constants(matrix: &DMatrix<f64>) -> DMatrix<f64> {
    matrix.clone().remove_row(0).remove_column(0)
}

impl<'a> LowRankContraction<'a> {
    /// Prepares to linearise the cost of `problem` on low-rank factors of its distances. Returns `None`
    /// unless the problem [`is_low_rank`](GromovProblem::is_low_rank).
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

    /// Rewrites the cross term `−2 uᵀ Γ v`, with Γ = `cross`, plus any feature cost, as the squared distance
    /// between two point clouds plus row and column offsets. Returns the clouds and the offsets.
    fn embedded(&self, cross: &DMatrix<f64>, marginals: &[Vec<f64>; 2]) -> Result<(Geometry, [Vec<f64>; 2])> {
        // Whiten each side under its marginal before the SVD. The two embedded clouds then have the same
        // covariance, so neither is much larger than the other.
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
            // With X and Y the embedded points, −2 uᵀΓv = |X − Y|² − |X|² − |Y|² for centred u and v.
            // `linear` restores the affine terms that the centring removed.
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

    /// Returns the cost linearised at a plan of mass 1 with the given `marginals`. `apply` must return that
    /// plan times its argument, a matrix with one row per point of b.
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
            // `squares` is the matrix Q for which Σ_k d(x_i, x_k)² marginal_k = u_iᵀ Q u_i.
            let squares = &cloud.form * &own * &cloud.form;
            distortion += squares.dot(&own);
            cost_scale *= (squares.dot(&own) - mean.dot(&(&cloud.form * mean)).powi(2)).max(0.0).sqrt();
            // Column 0 of Γ (row 0 for side b) multiplies the other side's constant coordinate, so it is an
            // offset of this side. The two sides split the corner entry equally.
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

impl Contraction for LowRankContraction<'_> {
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
        Ok(uploaded.wrapped_in(|inner| Offset { inner, offsets }))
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

    /// Returns an upper bound on `Σ|π − π′|` from Pinsker's inequality, `√⟨π − π′, log π − log π′⟩`. It needs
    /// only the plans' moments, marginals and biases.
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

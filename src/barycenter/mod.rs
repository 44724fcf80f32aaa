//! Optimal transport barycenters: the measure that minimises a weighted mean of the losses to several input
//! measures. This file has the public API and its validation, and the submodules have the solvers.

mod fixed;
mod free;
mod ringing;

use crate::device::{Device, Precision};
use crate::error::{Error, Result, check_positive, invalid};
use crate::model::{Cost, Entropy, MASS_ROUNDING, Measure, Penalty, Problem, checked_weights};
use crate::numeric::{Matrix, Real, widen};
use crate::ops::Phase;
use crate::plan::{Status, Work};

/// The largest relative difference between `C[i, j]` and `C[j, i]` at which a cost matrix counts as
/// symmetric, as a debiased barycenter requires. This allows for costs that were computed in f32.
const SYMMETRY_ROUNDING: f64 = 1e-5;

/// A barycenter problem: minimise `Σ_k ω_k loss(β, α_k)` over the measure β, given input measures α_k and
/// their shares ω_k.
///
/// By default the loss is the Sinkhorn divergence, which has no entropic blur, so the result is as sharp as
/// the inputs. The other defaults are equal shares, balanced marginals and the squared Euclidean cost.
///
/// To solve, call [`on_support`](Self::on_support) or [`on_cost_matrix`](Self::on_cost_matrix), which find
/// weights on given points, or [`free_support`](Self::free_support), which also moves the points.
///
/// ```
/// use ferrot::{Barycenter, Cost, Device, Measure, Penalty};
///
/// // With shares of 3/4 and 1/4, the barycenter of the points 0 and 4 is the point 1.
/// let inputs = [Measure::uniform([[0.0]])?, Measure::uniform([[4.0]])?];
/// let problem = Barycenter::new(&inputs)
///     .shares([3.0, 1.0])
///     .cost(Cost::SqEuclidean)
///     .penalty(Penalty::balanced())
///     .epsilon(0.1)
///     .debiased(true)
///     .tolerance(1e-3)
///     .max_iterations(1_000);
/// let support = Measure::uniform([[0.0], [1.0], [2.0], [3.0], [4.0]])?;
/// let found = problem.on_support(&Device::auto(), &support)?;
/// assert!(found.measure().weights()[1] > 0.99);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Barycenter {
    measures: Vec<Measure>,
    shares: Vec<f64>,
    cost: Cost,
    penalty: Penalty,
    epsilon: Option<f64>,
    debiased: bool,
    tolerance: f64,
    max_iterations: usize,
}

/// The result of solving a [`Barycenter`]: the barycenter itself, and how the iterations ended.
///
/// ```
/// use ferrot::{Barycenter, Device, Measure, Precision, Status};
///
/// let inputs = [Measure::uniform([[0.0]])?, Measure::uniform([[2.0]])?];
/// let support = Measure::uniform([[0.0], [1.0], [2.0]])?;
/// let found = Barycenter::new(&inputs).epsilon(0.1).on_support(&Device::auto(), &support)?;
///
/// assert_eq!(found.status(), Status::Converged);
/// assert!(found.measure().weights()[1] > 0.99);
/// assert!(found.residual() <= 1e-3 && found.iterations() > 0);
/// assert_eq!(found.epsilon(), 0.1);
/// assert!(matches!(found.precision(), Precision::F32 | Precision::F64));
/// println!("{}", found.work().explain());
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct BarycenterSolution {
    measure: Measure,
    status: Status,
    iterations: usize,
    residual: f64,
    epsilon: f64,
    precision: Precision,
    /// Whether the barycenter is a debiased image or volume, which may ring with fine ripples. Only then does
    /// `smoothed_weights` filter it.
    may_have_ripples: bool,
    work: Work,
}

/// An input measure of a barycenter whose share (weight in the objective) is positive, with the transport
/// problem between the barycenter and that measure.
struct InputMeasure {
    /// The input measure's weight ω_k in the barycenter's objective. The shares of all the inputs sum to 1.
    share: f64,
    /// The transport problem from the barycenter's starting measure (side a) to this input measure (side b).
    problem: Problem,
}

impl Barycenter {
    /// Creates the barycenter problem for the input `measures`, with the default settings. The settings are
    /// validated when the problem is solved.
    pub fn new(measures: &[Measure]) -> Self {
        let (measures, shares) = (measures.to_vec(), vec![1.0; measures.len()]);
        Self {
            measures,
            shares,
            cost: Cost::default(),
            penalty: Penalty::default(),
            epsilon: None,
            debiased: true,
            tolerance: 1e-3,
            max_iterations: 10_000,
        }
    }

    /// Sets the weight ω_k of each input measure in the objective. The shares must not be negative, and are
    /// normalised to sum to 1. The default is equal shares.
    pub fn shares(self, shares: impl IntoIterator<Item: Real>) -> Self {
        Self { shares: widen(shares), ..self }
    }

    /// Sets the ground cost. A fixed support allows any cost that is finite everywhere, and a free support
    /// only the default, [`Cost::SqEuclidean`].
    pub fn cost(self, cost: Cost) -> Self {
        Self { cost, ..self }
    }

    /// Sets the marginal penalty, which applies to both sides of every transport plan. The default is
    /// balanced.
    ///
    /// Its strength ρ must be the same at every point, and both bounds of a range penalty must be positive
    /// and finite.
    pub fn penalty(self, penalty: Penalty) -> Self {
        Self { penalty, ..self }
    }

    /// Sets the entropic regularisation ε, in cost units. Only a free support allows 0.
    ///
    /// The default is the mean, weighted by the inputs' [`shares`](Self::shares), of the default ε of each
    /// [`Problem`] between the support and an input measure. For a debiased image or volume it may be lower,
    /// so that the ripples that debiasing causes stay small in scale.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon), ..self }
    }

    /// Chooses the loss: the Sinkhorn divergence if `true` (the default), or entropic transport if `false`.
    ///
    /// Without debiasing, a barycenter on a fixed support is blurred by about √ε, and the entropy is taken
    /// relative to the uniform measure on the support. A barycenter on a free support shrinks towards its
    /// centre.
    pub fn debiased(self, debiased: bool) -> Self {
        Self { debiased, ..self }
    }

    /// Sets the [`residual`](BarycenterSolution::residual) (a relative error) at which the barycenter's
    /// iterations stop. The default is 1e-3.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the maximum number of barycenter iterations, counted over all annealing stages and restarts. The
    /// default is 10,000.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Computes the barycenter's weights on the points or the grid of `support`, whose own weights are
    /// ignored.
    ///
    /// The residual is the largest relative L1 error of a plan's marginal on the support, over the plans to
    /// the input measures and, if debiased, to the barycenter itself. It includes allowances for rounding and
    /// truncation.
    ///
    /// # Errors
    ///
    /// Fails if there are no input measures, if a setting is invalid or ε is 0, or if the support and an
    /// input differ in dimension. Returns [`Error::Infeasible`] if a balanced or range penalty cannot
    /// reconcile the inputs' masses, and [`Error::TooLarge`] if the barycenter's mass is outside the range of
    /// f64.
    ///
    /// # Examples
    ///
    /// ```
    /// use ferrot::{Barycenter, Device, Grid, Measure};
    ///
    /// // The barycenter of bumps at cells 12 and 28 is a bump of the same height at cell 20.
    /// let grid = Grid::new(&[41])?;
    /// let height = |distance: i32| (-f64::from(distance.pow(2)) / 8.0).exp();
    /// let bump = |centre: i32| Measure::on_grid(&grid, (0..41).map(|i| height(i - centre)));
    /// let problem = Barycenter::new(&[bump(12)?, bump(28)?]).epsilon(2e-3);
    /// let found = problem.on_support(&Device::auto(), &bump(0)?)?;
    /// assert!((found.measure().weights()[20] - 1.0).abs() < 0.05);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn on_support(&self, device: &Device, support: &Measure) -> Result<BarycenterSolution> {
        let device = &device.metered();
        let preparing = device.meter().phase(Phase::Prepare);
        let uniform = support.with_weights(vec![1.0; support.weights().len()])?;
        let mut checked = self.checked(&uniform, None)?;
        let image = support
            .grid()
            .filter(|grid| grid.shape().len() > 1 && self.debiased && self.cost == Cost::SqEuclidean);
        if let (Some(grid), None) = (image, self.epsilon) {
            let epsilon = checked.epsilon.min(ringing::largest_default_epsilon(grid));
            checked = self.clone().epsilon(epsilon).checked(&uniform, None)?;
        }
        drop(preparing);
        Ok(BarycenterSolution { may_have_ripples: image.is_some(), ..self.solve_fixed(device, checked)? })
    }

    /// Computes the barycenter's weights on N points that all the input measures share, given the N × N
    /// matrix of costs between those points.
    ///
    /// `costs[(i, j)]` is the cost from point `i` of the barycenter to point `j` of an input. The points'
    /// coordinates are ignored. The residual is the largest relative L1 error of a plan's marginal on the
    /// barycenter, as for [`on_support`](Self::on_support).
    ///
    /// # Errors
    ///
    /// Fails if `costs` is not N × N, has an entry that is not finite, or is not symmetric while debiasing is
    /// on, and if a [`cost`](Self::cost) other than the default is set. The errors of
    /// [`on_support`](Self::on_support) for settings and masses apply too.
    ///
    /// # Examples
    ///
    /// ```
    /// use ferrot::{Barycenter, Device, Measure};
    ///
    /// // Two histograms, with all their mass in the first and in the last of three bins.
    /// let bins = [[0.0], [1.0], [2.0]];
    /// let inputs = [Measure::new(bins, [1.0, 0.0, 0.0])?, Measure::new(bins, [0.0, 0.0, 1.0])?];
    /// let costs = [[0.0, 1.0, 4.0], [1.0, 0.0, 1.0], [4.0, 1.0, 0.0]];
    /// let found = Barycenter::new(&inputs).epsilon(0.1).on_cost_matrix(&Device::auto(), costs)?;
    /// assert!(found.measure().weights()[1] > 0.99);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn on_cost_matrix(&self, device: &Device, costs: impl Into<Matrix>) -> Result<BarycenterSolution> {
        let device = &device.metered();
        let preparing = device.meter().phase(Phase::Prepare);
        let (costs, first) = (costs.into(), self.measures.first().ok_or_else(no_measures)?);
        let len = first.weights().len();
        if (costs.nrows(), costs.ncols()) != (len, len)
            || self.measures.iter().any(|other| other.weights().len() != len)
        {
            let reason = format!(
                "is {} × {}, but needs a row and a column for each point of every measure; \
                 the measures must have equally many points, and the first has {len}",
                costs.nrows(),
                costs.ncols()
            );
            return Err(invalid("cost matrix", reason));
        }
        if self.cost != Cost::default() {
            return Err(invalid(
                "cost",
                "a cost matrix has no points to apply it to; give the cost or the matrix, not both",
            ));
        }
        costs.check("cost matrix", "finite", f64::is_finite)?;
        let differs = |x: f64, y: f64| (x - y).abs() > SYMMETRY_ROUNDING * x.abs().max(y.abs());
        if self.debiased && (0..len).any(|i| (0..i).any(|j| differs(costs[(i, j)], costs[(j, i)]))) {
            return Err(invalid(
                "cost matrix",
                "debiasing needs it symmetric; make it so, or turn debiasing off",
            ));
        }
        let checked = self.checked(&first.with_weights(vec![1.0; len])?, Some(&costs))?;
        drop(preparing);
        self.solve_fixed(device, checked)
    }

    /// Runs the fixed-support barycenter solver, and attaches `device`'s record of what ran to the result.
    /// Fails at ε = 0.
    fn solve_fixed(&self, device: &Device, checked: CheckedBarycenter) -> Result<BarycenterSolution> {
        if checked.epsilon == 0.0 {
            return Err(invalid(
                "epsilon",
                "must be positive for a barycenter on a fixed support; only a free support allows 0",
            ));
        }
        let found = fixed::solve(self, device, &checked)?;
        Ok(BarycenterSolution { work: Work::so_far(device), ..found })
    }

    /// Computes a barycenter by moving the points of `start` to a local minimum of the objective. Their
    /// weights are optimised too, unless the penalty is balanced.
    ///
    /// If that minimum leaves part of an input measure too far away to be transported, the descent is
    /// repeated from the balanced barycenter and from a mixture of the inputs, and the result with the lowest
    /// loss is returned.
    ///
    /// The residual is the points' mean displacement in the last step divided by the cloud's radius, or the
    /// mean relative change of the weights if that is larger.
    ///
    /// # Errors
    ///
    /// Fails if there are no input measures, if a setting is invalid or the cost is not
    /// [`Cost::SqEuclidean`], or if `start` and an input differ in dimension. Returns [`Error::Infeasible`]
    /// if a balanced or range penalty cannot reconcile the inputs' masses.
    ///
    /// # Examples
    ///
    /// ```
    /// use ferrot::{Barycenter, Device, Measure};
    ///
    /// let inputs = [Measure::uniform([[0.0, 0.0]])?, Measure::uniform([[2.0, 4.0]])?];
    /// let found = Barycenter::new(&inputs).epsilon(0.1).free_support(&Device::auto(), &inputs[0])?;
    /// let midpoint = found.measure().points().row(0);
    /// assert!((midpoint[0] - 1.0).abs() < 1e-3 && (midpoint[1] - 2.0).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn free_support(&self, device: &Device, start: &Measure) -> Result<BarycenterSolution> {
        if self.cost != Cost::SqEuclidean {
            return Err(invalid(
                "cost",
                "a free support needs the squared Euclidean cost; use sqeuclidean, or give a fixed support",
            ));
        }
        let (found, work) =
            Work::of(device, |device| free::solve(self, device, &self.checked(start, None)?))?;
        Ok(BarycenterSolution { work, ..found })
    }

    /// Validates the barycenter's settings, rescales `start` (its support or initial points) to a mass that
    /// is feasible for every input measure, and builds each input's transport problem: on the matrix `costs`
    /// if it is given, and otherwise on the points.
    fn checked(&self, start: &Measure, costs: Option<&Matrix>) -> Result<CheckedBarycenter> {
        if self.measures.is_empty() {
            return Err(no_measures());
        }
        if self.shares.len() != self.measures.len() {
            let (shares, measures) = (self.shares.len(), self.measures.len());
            return Err(invalid(
                "shares",
                format!("got {shares} for {measures} measures; give one for each measure"),
            ));
        }
        check_positive("tolerance", self.tolerance)?;
        check_positive("max iterations", self.max_iterations as f64)?;
        let total: f64 = checked_weights("shares", &self.shares, self.shares.len())?.iter().sum();
        let Some(entropy) = self.penalty.uniform() else {
            return Err(invalid(
                "penalty",
                "a barycenter needs a constant rho; give one number, not one per point",
            ));
        };
        self.penalty.check("penalty", 0)?;
        let (low, high) = entropy.ratio_bounds();
        if self.penalty.is_hard() && (low == 0.0 || high.is_infinite()) {
            return Err(invalid(
                "penalty",
                "a barycenter needs a range that is positive and finite, or its mass has no optimum; \
                 give range:LO:HI with LO above 0 and a finite HI, or use kl:RHO",
            ));
        }
        if let Cost::Wfr(_) = self.cost {
            return Err(invalid(
                "cost",
                "a barycenter needs a finite cost, which wfr is not; use another, such as sqeuclidean",
            ));
        }

        let used = || {
            self.measures
                .iter()
                .zip(&self.shares)
                .filter(|pair| *pair.1 > 0.0)
                .map(|(measure, share)| (measure, share / total))
        };
        let masses = || used().map(|(measure, _)| measure.mass());
        let (lightest, heaviest) = (masses().fold(f64::INFINITY, f64::min), masses().fold(0.0, f64::max));
        let mass_bounds = (heaviest * (low / high), lightest * (high / low));
        if mass_bounds.0 / mass_bounds.1 - 1.0 > MASS_ROUNDING {
            let conflict = if low == high {
                "a balanced barycenter needs them equal"
            } else {
                "the range cannot span them"
            };
            return Err(Error::Infeasible(format!(
                "the masses run from {lightest:.6} to {heaviest:.6}, but {conflict}; \
                 normalise the weights, or use kl:RHO"
            )));
        }
        let mean_mass: f64 = used().map(|(measure, share)| share * measure.mass()).sum();
        let scale =
            if low < high && self.penalty.is_hard() { (lightest * heaviest).sqrt() } else { mean_mass }
                / start.mass();
        let start = start.with_weights(start.weights().iter().map(|weight| weight * scale))?;
        let input = |(measure, share): (&Measure, f64)| {
            let problem = match costs {
                Some(costs) => Problem::from_cost_matrix(costs, start.weights(), measure.weights())?,
                None => Problem::new(&start, measure).cost(self.cost),
            };
            Ok(InputMeasure { share, problem: problem.penalty(self.penalty.clone()) })
        };
        let mut inputs: Vec<InputMeasure> = used().map(input).collect::<Result<_>>()?;
        let mut epsilon = 0.0;
        for InputMeasure { share, problem } in &inputs {
            epsilon += share
                * self
                    .epsilon
                    .map_or_else(|| problem.clone(), |epsilon| problem.clone().epsilon(epsilon))
                    .checked_epsilon()?;
        }
        let epsilon = self.epsilon.unwrap_or(epsilon);
        for InputMeasure { problem, .. } in &mut inputs {
            *problem = problem.clone().epsilon(epsilon);
            // The barycenter iterations need finite costs, so a huge (big-M) cost must not be treated as a
            // forbidden pair.
            problem.big_m = None;
        }
        Ok(CheckedBarycenter { start, inputs, epsilon, entropy, mass_bounds })
    }
}

/// A validated barycenter problem: one transport problem for each input measure, all at the same ε.
struct CheckedBarycenter {
    /// The barycenter's fixed support or its initial free points, with the weights rescaled to a mass that is
    /// feasible for every input.
    start: Measure,
    inputs: Vec<InputMeasure>,
    epsilon: f64,
    /// The entropy function φ of the marginal penalty, which is the same at every point.
    entropy: Entropy,
    /// The lower and upper bound on the barycenter's total mass within which a feasible plan to every input
    /// measure exists.
    mass_bounds: (f64, f64),
}

fn no_measures() -> Error {
    invalid("measures", "there are none")
}

impl BarycenterSolution {
    /// Returns the barycenter: its points or grid, and their weights.
    pub fn measure(&self) -> &Measure {
        &self.measure
    }

    /// Returns the barycenter's weights, smoothed for display.
    ///
    /// A debiased barycenter on a 2-D or 3-D grid, under the squared Euclidean cost, may have fine ripples.
    /// They are removed by a Gaussian filter with standard deviation √ε/2, which preserves the total mass.
    /// The weights of any other barycenter are returned unchanged.
    ///
    /// ```
    /// use ferrot::{Barycenter, Device, Grid, Measure};
    ///
    /// // A 5 × 5 image with one bright pixel in its centre is its own barycenter.
    /// let pixels = (0..25).map(|i| if i == 12 { 1.0 } else { 0.0 });
    /// let image = Measure::on_grid(&Grid::new(&[5, 5])?, pixels)?;
    /// let problem = Barycenter::new(&[image.clone(), image.clone()]).epsilon(0.1);
    /// let found = problem.on_support(&Device::auto(), &image)?;
    ///
    /// let smoothed = found.smoothed_weights();
    /// assert!(found.measure().weights()[12] > 0.99 && smoothed[12] < 0.5);
    /// assert!((smoothed.iter().sum::<f64>() - found.measure().mass()).abs() < 1e-9);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn smoothed_weights(&self) -> Vec<f64> {
        match self.measure.grid().filter(|_| self.may_have_ripples) {
            Some(grid) => ringing::smoothed(grid, self.measure.weights(), self.epsilon),
            None => self.measure.weights().to_vec(),
        }
    }

    /// Returns whether the iterations converged, or else why they stopped.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the number of barycenter iterations, counted over all annealing stages and restarts.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Returns the barycenter's final residual, which the tolerance applies to: the relative error of the
    /// plans' marginals on a fixed support ([`Barycenter::on_support`]), or the relative size of the last
    /// step on a free one ([`Barycenter::free_support`]).
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// Returns the floating-point precision of the last iterations. A solve that starts in f32 may switch to
    /// f64 if rounding stalls it.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// Returns the record of which steps the solve ran, on which device, and how long they took.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// Returns the entropic regularisation ε that was used, in cost units, whether it was set or chosen by
    /// default.
    pub fn epsilon(&self) -> f64 {
        self.epsilon
    }
}

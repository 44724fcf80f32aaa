//! Barycenters: the measure nearest to several others.

mod fixed;
mod free;
mod ringing;

use crate::device::{Device, Precision};
use crate::error::{Error, Result, check_len, check_positive, invalid};
use crate::model::{Cost, Entropy, MASS_ROUNDING, Measure, Penalty, Problem, checked_weights};
use crate::numeric::{Matrix, Real, widen};
use crate::ops::Phase;
use crate::plan::{Status, Work};

/// Costs this close, relatively, are equal but for the rounding of f32.
const SYMMETRY_ROUNDING: f64 = 1e-5;

/// Minimises `Σ_k ω_k loss(β, α_k)` over β, for measures α_k with shares ω_k.
///
/// The loss is the Sinkhorn divergence, so the result is as sharp as the inputs. The defaults are equal
/// shares, balanced marginals and the squared Euclidean cost.
///
/// ```
/// use ferrot::{Barycenter, Device, Grid, Measure};
///
/// let grid = Grid::new(&[41])?;
/// let bump = |at: i32| Measure::on_grid(&grid, (0..41).map(|i| (-f64::from((i - at).pow(2)) / 8.0).exp()));
/// let problem = Barycenter::new(&[bump(12)?, bump(28)?]).epsilon(2e-3);
/// let found = problem.on_support(&Device::auto(), &bump(0)?)?;
/// assert!((found.measure().weights()[20] - 1.0).abs() < 0.05);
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

/// A barycenter, and how its iterations ended.
#[derive(Clone, Debug)]
pub struct BarycenterSolution {
    measure: Measure,
    status: Status,
    iterations: usize,
    residual: f64,
    epsilon: f64,
    precision: Precision,
    /// Whether it is a debiased image or volume.
    rings: bool,
    work: Work,
}

/// A measure with a positive share. It is b in its problem, and the barycenter is a.
struct InputMeasure {
    share: f64,
    problem: Problem,
}

impl Barycenter {
    /// The barycenter of these measures.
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

    /// Sets each measure's share. They are scaled to add up to 1.
    pub fn shares(self, shares: impl IntoIterator<Item: Real>) -> Self {
        Self { shares: widen(shares), ..self }
    }

    /// Sets the cost: any finite one on a fixed support, and the squared Euclidean on a free one.
    pub fn cost(self, cost: Cost) -> Self {
        Self { cost, ..self }
    }

    /// Sets the penalty of every marginal. Its ρ must be constant, and a range must be positive and finite.
    pub fn penalty(self, penalty: Penalty) -> Self {
        Self { penalty, ..self }
    }

    /// Sets ε. The default is the mean of that of each measure's [`Problem`] with the support, or less for a debiased image, whose
    /// ripples are then finer. Only a free support takes 0.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon), ..self }
    }

    /// With `false` the loss is entropic transport. On a fixed support its entropy is then relative to the
    /// uniform measure there, and the result is blurred by about √ε. On a free support it shrinks.
    pub fn debiased(self, debiased: bool) -> Self {
        Self { debiased, ..self }
    }

    /// Sets the residual to reach. The default is 1e-3.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the most iterations. The default is 10,000.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Finds the weights on the points or the grid of `support`, whose own weights play no part.
    ///
    /// The residual is the largest relative error of a plan's marginal on the support.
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
        Ok(BarycenterSolution { rings: image.is_some(), ..self.fixed(device, checked)? })
    }

    /// Finds the weights on the N points that all the measures share, with `costs[(i, j)]` from the barycenter's point `i`
    /// to a measure's point `j`. The costs must be finite, and symmetric for debiasing. The points' coordinates play no part.
    pub fn on_cost_matrix(&self, device: &Device, costs: impl Into<Matrix>) -> Result<BarycenterSolution> {
        let device = &device.metered();
        let preparing = device.meter().phase(Phase::Prepare);
        let (costs, first) = (costs.into(), self.measures.first().ok_or_else(no_measures)?);
        let len = first.weights().len();
        if (costs.nrows(), costs.ncols()) != (len, len)
            || self.measures.iter().any(|other| other.weights().len() != len)
        {
            let reason = format!(
                "is {} × {}, but needs a row and a column for each point of every measure",
                costs.nrows(),
                costs.ncols()
            );
            return Err(invalid("cost matrix", reason));
        }
        if self.cost != Cost::default() {
            return Err(invalid("cost", "a cost matrix has no points to apply it to"));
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
        self.fixed(device, checked)
    }

    fn fixed(&self, device: &Device, checked: CheckedBarycenter) -> Result<BarycenterSolution> {
        if checked.epsilon == 0.0 {
            return Err(invalid("epsilon", "must be positive for a barycenter on a fixed support"));
        }
        let found = fixed::solve(self, device, &checked)?;
        Ok(BarycenterSolution { work: Work::so_far(device), ..found })
    }

    /// Moves the points of `start` to a local minimum, and changes their weights too unless the problem is balanced.
    /// If that leaves part of a measure out of reach, it also starts from the balanced barycenter and from a mixture of
    /// the measures, and keeps the best.
    ///
    /// The residual is the mean length of the last step over the cloud's radius, or the mean relative change
    /// of a weight if that is larger.
    pub fn free_support(&self, device: &Device, start: &Measure) -> Result<BarycenterSolution> {
        if self.cost != Cost::SqEuclidean {
            return Err(invalid("cost", "a free support needs the squared Euclidean cost"));
        }
        let (found, work) =
            Work::of(device, |device| free::solve(self, device, &self.checked(start, None)?))?;
        Ok(BarycenterSolution { work, ..found })
    }

    /// Checks the settings, and gives `start` a mass that suits all the measures.
    fn checked(&self, start: &Measure, costs: Option<&Matrix>) -> Result<CheckedBarycenter> {
        if self.measures.is_empty() {
            return Err(no_measures());
        }
        check_len("shares", self.shares.len(), self.measures.len())?;
        check_positive("tolerance", self.tolerance)?;
        check_positive("max iterations", self.max_iterations as f64)?;
        let total: f64 = checked_weights("shares", &self.shares, self.shares.len())?.iter().sum();
        let Some(entropy) = self.penalty.uniform() else {
            return Err(invalid("penalty", "a barycenter needs a constant rho"));
        };
        self.penalty.check("penalty", 0)?;
        let (low, high) = entropy.ratio_bounds();
        if self.penalty.is_hard() && (low == 0.0 || high.is_infinite()) {
            return Err(invalid(
                "penalty",
                "a barycenter needs a range that is positive and finite, or its mass has no optimum",
            ));
        }
        if let Cost::Wfr(_) = self.cost {
            return Err(invalid("cost", "a barycenter needs a finite cost, which wfr is not"));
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
        let masses = (heaviest * (low / high), lightest * (high / low));
        if masses.0 / masses.1 - 1.0 > MASS_ROUNDING {
            let conflict = if low == high {
                "a balanced barycenter needs them equal"
            } else {
                "the range cannot span them"
            };
            return Err(Error::Infeasible(format!(
                "the masses run from {lightest:.6} to {heaviest:.6}, but {conflict}; normalise the weights, or use kl:RHO"
            )));
        }
        let mean_mass: f64 = used().map(|(measure, share)| share * measure.mass()).sum();
        let scale =
            if low < high && self.penalty.is_hard() { (lightest * heaviest).sqrt() } else { mean_mass }
                / start.mass();
        let start = start.with_weights(start.weights().iter().map(|weight| weight * scale))?;
        let member = |(measure, share): (&Measure, f64)| {
            let problem = match costs {
                Some(costs) => Problem::from_cost_matrix(costs, start.weights(), measure.weights())?,
                None => Problem::new(&start, measure).cost(self.cost),
            };
            Ok(InputMeasure { share, problem: problem.penalty(self.penalty.clone()) })
        };
        let mut members: Vec<InputMeasure> = used().map(member).collect::<Result<_>>()?;
        let mut epsilon = 0.0;
        for InputMeasure { share, problem } in &members {
            epsilon += share
                * self
                    .epsilon
                    .map_or_else(|| problem.clone(), |epsilon| problem.clone().epsilon(epsilon))
                    .checked_epsilon()?;
        }
        let epsilon = self.epsilon.unwrap_or(epsilon);
        for InputMeasure { problem, .. } in &mut members {
            *problem = problem.clone().epsilon(epsilon);
            // The iterations need finite costs, so a large one is never solved as ∞.
            problem.big_m = None;
        }
        Ok(CheckedBarycenter { start, members, epsilon, entropy, masses })
    }
}

/// The members' problems at one ε, and the measure to start from.
struct CheckedBarycenter {
    start: Measure,
    members: Vec<InputMeasure>,
    epsilon: f64,
    entropy: Entropy,
    /// The least and the most mass of a barycenter that has a plan to every measure.
    masses: (f64, f64),
}

fn no_measures() -> Error {
    invalid("measures", "there are none")
}

impl BarycenterSolution {
    /// The barycenter.
    pub fn measure(&self) -> &Measure {
        &self.measure
    }

    /// The weights to show a person. A debiased image or volume may have fine ripples, which these average away
    /// over √ε/2. Anything else has its own weights.
    pub fn smoothed_weights(&self) -> Vec<f64> {
        match self.measure.grid().filter(|_| self.rings) {
            Some(grid) => ringing::smoothed(grid, self.measure.weights(), self.epsilon),
            None => self.measure.weights().to_vec(),
        }
    }

    /// How the iterations ended.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The number of iterations.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The residual at the end.
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// The precision that the iterations ended in.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// What the solve ran and what it cost.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// The ε that was used.
    pub fn epsilon(&self) -> f64 {
        self.epsilon
    }
}

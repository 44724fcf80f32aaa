//! The plans that a Gromov-Wasserstein solve can start from, and their conversion to the forms that the dense
//! and low-rank contractions need.

use std::str::FromStr;

use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::cells::SpacePartition;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::systematic_sample;
use crate::ops::{Array, Processor};
use crate::plan::Plan;

/// The initial plan of a Gromov-Wasserstein solve. The problem is not convex, so the start decides which
/// stationary plan is found. It parses from `auto`, `product` and `lower-bound`.
///
/// ```
/// use ferrot::{Device, Gromov, GromovProblem, Space, Start};
///
/// assert_eq!("lower-bound".parse::<Start>()?, Start::LowerBound);
///
/// // Two points can be matched to themselves in two ways. The start picks the one that swaps them.
/// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
/// let solver = Gromov::default().start(Start::Plan([[0.1, 0.4], [0.4, 0.1]].into()));
/// let solution = solver.solve(&Device::auto(), &GromovProblem::new(&a, &a))?;
/// assert_eq!(solution.plan().top_k(1)?[0][0].column, 1);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Start {
    /// Tries several starts and keeps the lowest objective: the product plan, the plans that match local
    /// histograms and eccentricities, and a perturbation of the best of those that breaks any symmetry.
    /// Without entropy (ε = 0), an entropic solution replaces the last two. Under `Method::Plain`, only the
    /// product plan is used.
    #[default]
    Auto,
    /// The product plan `α⊗β`, which spreads each point over all the points of the other space.
    Product,
    /// The plan that matches points with similar histograms of distances, as Mémoli's local lower bound does.
    LowerBound,
    /// A given N×M plan. Its entries must be finite and non-negative, and it may have any positive total
    /// mass.
    Plan(Matrix),
}

impl FromStr for Start {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "auto" => Ok(Start::Auto),
            "product" => Ok(Start::Product),
            "lower-bound" => Ok(Start::LowerBound),
            _ => Err(invalid("start", format!("{text:?} is none of auto, product, lower-bound"))),
        }
    }
}

/// The fractions of a Gromov-Wasserstein start's mass that [`InitialPlan::nudged`] moves onto up to four
/// pairs, to escape a saddle point caused by a symmetry of the spaces. They differ so that their effects
/// cannot cancel.
const NUDGES: [f64; 4] = [0.04, 0.02, 0.01, 0.005];
/// Entries of an initial Gromov-Wasserstein plan, scaled to mass 1, that are below this are uploaded as 0.
/// They would only produce subnormal f32 products, which are slow.
const MIN_ENTRY: f64 = 1e-30;

/// Where the entries of an [`InitialPlan`] come from.
enum InitialPlanForm<'a> {
    Product,
    Identity,
    /// A user's N×M initial plan, and its total mass, by which the entries are divided.
    Given(&'a Matrix, f64),
    /// A start taken from an earlier solve on some or all of the points: its plan, the indices of those
    /// points on each side, and the divisor that normalises the plan's entries.
    Subset(Plan<'a>, &'a [Vec<usize>; 2], f64),
    /// A start taken from a coarse solve between cells of merged points: its plan, each side's partition into
    /// cells, and the plan's total mass.
    Merged(Plan<'a>, &'a [SpacePartition; 2], f64),
}

/// Returns `plan` as a dense matrix to start a search from, and records that work in the device's meter.
pub(crate) fn dense_start(device: &Device, plan: Plan) -> Result<Matrix> {
    let dense = plan.to_dense()?;
    let lens = [dense.nrows(), dense.ncols()];
    device.meter().record(Processor::CpuF64, lens, "forming the entries of a start", lens[0] * lens[1]);
    Ok(dense)
}

/// A starting plan for entropic Gromov-Wasserstein, scaled to mass 1. Its entries are formed only on demand.
pub(crate) struct InitialPlan<'a> {
    source: InitialPlanForm<'a>,
    /// Extra `(row, column, mass)` entries that perturb an initial plan, to break a symmetry of the spaces.
    /// Empty for an unperturbed start. `source` supplies the rest of the unit mass.
    nudges: Vec<(usize, usize, f64)>,
    pub marginals: [Vec<f64>; 2],
}

impl<'a> InitialPlan<'a> {
    pub fn product(problem: &GromovProblem) -> Self {
        Self {
            source: InitialPlanForm::Product,
            nudges: Vec::new(),
            marginals: problem.spaces.each_ref().map(|space| space.probabilities()),
        }
    }

    /// Returns the plan that matches each point with itself, for a problem whose two spaces are the same.
    pub fn identity(problem: &GromovProblem) -> Self {
        Self { source: InitialPlanForm::Identity, ..Self::product(problem) }
    }

    /// Returns the user's N×M `plan`, scaled to mass 1.
    pub fn given(plan: &'a Matrix) -> Self {
        let mass: f64 = plan.as_slice().iter().sum();
        let mut marginals = [vec![0.0; plan.nrows()], vec![0.0; plan.ncols()]];
        for i in 0..plan.nrows() {
            for (j, entry) in plan.row(i).iter().enumerate() {
                marginals[0][i] += entry / mass;
                marginals[1][j] += entry / mass;
            }
        }
        Self { source: InitialPlanForm::Given(plan, mass), nudges: Vec::new(), marginals }
    }

    /// Extends a `plan` between subsets of the points to the whole problem, with no mass on the other points.
    /// Point `i` of the plan on a side is the problem's point `rows[side][i]`.
    pub fn from_subset(problem: &GromovProblem, plan: Plan<'a>, rows: &'a [Vec<usize>; 2]) -> Self {
        let marginals = Side::BOTH.map(|side| {
            let own = side.pick(plan, plan.transpose()).marginal();
            let (mass, mut marginal) = (own.iter().sum::<f64>(), vec![0.0; problem.lens()[side]]);
            rows[side].iter().zip(own).for_each(|(&i, own)| marginal[i] = own / mass);
            marginal
        });
        Self {
            source: InitialPlanForm::Subset(plan, rows, plan.marginal().iter().sum()),
            nudges: Vec::new(),
            marginals,
        }
    }

    /// Extends a coarse `plan` between cells of merged points to an initial plan between the points. The mass
    /// between two cells is divided among their points in proportion to the points' weights.
    pub fn merged(problem: &GromovProblem, plan: Plan<'a>, cells: &'a [SpacePartition; 2]) -> Self {
        let mass: f64 = plan.marginal().iter().sum();
        let marginals = Side::BOTH.map(|side| {
            let own = side.pick(plan, plan.transpose()).marginal();
            (0..problem.lens()[side]).map(|i| cells[side].part_of(i, |cell| own[cell] / mass)).collect()
        });
        Self { source: InitialPlanForm::Merged(plan, cells, mass), nudges: Vec::new(), marginals }
    }

    /// Returns `plan` with a few percent of its mass moved onto the heaviest entries of up to four rows,
    /// which breaks any symmetry of the spaces. `rows` must list all the points of each side, in order.
    pub fn nudged(problem: &GromovProblem, plan: Plan<'a>, rows: &'a [Vec<usize>; 2]) -> Result<Self> {
        let (mut initial, best) = (Self::from_subset(problem, plan, rows), plan.top_k(1)?);
        let pairs = systematic_sample(plan.marginal(), NUDGES.len())
            .into_iter()
            .filter_map(|(i, _)| best[i].first().copied());
        initial.nudges = pairs.zip(NUDGES).map(|(pair, share)| (pair.row, pair.column, share)).collect();
        let rest = 1.0 - initial.nudges.iter().map(|nudge| nudge.2).sum::<f64>();
        initial.marginals.iter_mut().flatten().for_each(|share| *share *= rest);
        for &(i, j, share) in &initial.nudges {
            initial.marginals[0][i] += share;
            initial.marginals[1][j] += share;
        }
        initial.source = InitialPlanForm::Subset(plan, rows, plan.marginal().iter().sum::<f64>() / rest);
        Ok(initial)
    }

    /// Returns, for each point of `side`, its position in `rows[side]`, or `None` if it is not listed.
    fn subset_positions(&self, side: Side, rows: &[Vec<usize>; 2]) -> Vec<Option<usize>> {
        let mut subset_positions = vec![None; self.marginals[side].len()];
        rows[side].iter().enumerate().for_each(|(place, &i)| subset_positions[i] = Some(place));
        subset_positions
    }

    /// Uploads the plan to `device` as a dense N×M array.
    pub fn upload(&self, device: &Device) -> Result<Array> {
        let ([p, q], shape) = (&self.marginals, self.marginals.each_ref().map(Vec::len));
        let flush = |entry: f64| if entry < MIN_ENTRY { 0.0 } else { entry };
        match self.source {
            InitialPlanForm::Product => device.upload_array(shape, &|i, j| flush(p[i] * q[j])),
            InitialPlanForm::Identity => {
                device.upload_array(shape, &|i, j| if i == j { flush(p[i]) } else { 0.0 })
            }
            InitialPlanForm::Given(plan, mass) => {
                device.upload_array(shape, &|i, j| flush(plan[(i, j)] / mass))
            }
            InitialPlanForm::Merged(plan, [a, b], mass) => {
                let plan = dense_start(device, plan)?;
                device.upload_array(shape, &|i, j| {
                    flush(a.part_of(i, |k| b.part_of(j, |l| plan[(k, l)] / mass)))
                })
            }
            InitialPlanForm::Subset(plan, rows, mass) => {
                let (plan, [a, b]) =
                    (dense_start(device, plan)?, Side::BOTH.map(|side| self.subset_positions(side, rows)));
                let nudge = |i, j| {
                    self.nudges.iter().find(|nudge| (nudge.0, nudge.1) == (i, j)).map_or(0.0, |nudge| nudge.2)
                };
                device.upload_array(shape, &|i, j| {
                    a[i].zip(b[j]).map_or(0.0, |at| flush(plan[at] / mass)) + nudge(i, j)
                })
            }
        }
    }

    /// Returns the initial plan, scaled to a mass of 1, times `features`, which must have one row per point
    /// of b. Fails only if applying an underlying coarse or subset plan fails.
    pub fn apply(&self, features: &Matrix) -> Result<Matrix> {
        let ([p, q], width) = (&self.marginals, features.ncols());
        let mean = |weights: &[f64], k: usize| {
            weights.iter().enumerate().map(|(j, w)| w * features[(j, k)]).sum::<f64>()
        };
        Ok(match self.source {
            InitialPlanForm::Product => {
                let means: Vec<f64> = (0..width).map(|k| mean(q, k)).collect();
                Matrix::from_fn(p.len(), width, |i, k| p[i] * means[k])
            }
            InitialPlanForm::Identity => features.clone().map(|i, _, feature| p[i] * feature),
            InitialPlanForm::Given(plan, mass) => {
                Matrix::from_fn(p.len(), width, |i, k| mean(plan.row(i), k) / mass)
            }
            InitialPlanForm::Merged(plan, [a, b], mass) => {
                let applied = plan.apply(b.means(features))?;
                Matrix::from_fn(p.len(), width, |i, k| a.part_of(i, |cell| applied[(cell, k)] / mass))
            }
            InitialPlanForm::Subset(plan, rows, mass) => {
                let (applied, subset_positions) =
                    (plan.apply(features.select_rows(&rows[Side::B]))?, self.subset_positions(Side::A, rows));
                let nudge = |i, k| {
                    self.nudges
                        .iter()
                        .find(|nudge| nudge.0 == i)
                        .map_or(0.0, |nudge| nudge.2 * features[(nudge.1, k)])
                };
                Matrix::from_fn(p.len(), width, |i, k| {
                    subset_positions[i].map_or(0.0, |place| applied[(place, k)] / mass) + nudge(i, k)
                })
            }
        })
    }
}

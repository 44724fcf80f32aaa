//! The plan that a solve starts from.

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

/// The plan that a solve starts from. It parses from `auto`, `product` and `lower-bound`.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Start {
    /// The product plan, and the plans that match local histograms and eccentricities. The best of those is
    /// then nudged off any symmetry. The lowest objective wins.
    #[default]
    Auto,
    /// `α⊗β`.
    Product,
    /// The plan that matches the points' histograms of distances.
    LowerBound,
    /// An N×M plan, of any mass.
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

/// The shares of the mass that go to a few pairs to break a symmetry. They are unequal, so that they cannot cancel.
const NUDGES: [f64; 4] = [0.04, 0.02, 0.01, 0.005];
/// A smaller entry of a plan of mass 1 is uploaded as 0. It would only make subnormal f32 products, which are slow.
const MIN_ENTRY: f64 = 1e-30;

enum InitialPlanForm<'a> {
    Product,
    Identity,
    /// A user's plan, and its mass.
    Given(&'a Matrix, f64),
    /// A solution between the listed points, and its mass.
    Lazy(Plan<'a>, &'a [Vec<usize>; 2], f64),
    /// A solution between cells, and its mass.
    Merged(Plan<'a>, &'a [SpacePartition; 2], f64),
}

/// Every entry of a plan that a search starts from.
pub(crate) fn dense_start(device: &Device, plan: Plan) -> Result<Matrix> {
    let dense = plan.to_dense()?;
    let lens = [dense.nrows(), dense.ncols()];
    device.meter().record(Processor::CpuF64, lens, "forming the entries of a start", lens[0] * lens[1]);
    Ok(dense)
}

/// A plan of mass 1.
pub(crate) struct InitialPlan<'a> {
    source: InitialPlanForm<'a>,
    /// Pairs with the share of the mass that each has. The source has the rest.
    nudges: Vec<(usize, usize, f64)>,
    pub marginals: [Vec<f64>; 2],
}

impl<'a> InitialPlan<'a> {
    pub fn product(problem: &GromovProblem) -> Self {
        Self {
            source: InitialPlanForm::Product,
            nudges: Vec::new(),
            marginals: problem.spaces.each_ref().map(|space| space.shares()),
        }
    }

    /// For a space against itself.
    pub fn identity(problem: &GromovProblem) -> Self {
        Self { source: InitialPlanForm::Identity, ..Self::product(problem) }
    }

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

    /// From a plan between subsets of the points: its point `i` of a side is the problem's point `rows[side][i]`.
    pub fn lazy(problem: &GromovProblem, plan: Plan<'a>, rows: &'a [Vec<usize>; 2]) -> Self {
        let marginals = Side::BOTH.map(|side| {
            let own = side.pick(plan, plan.transpose()).marginal();
            let (mass, mut marginal) = (own.iter().sum::<f64>(), vec![0.0; problem.lens()[side]]);
            rows[side].iter().zip(own).for_each(|(&i, own)| marginal[i] = own / mass);
            marginal
        });
        Self {
            source: InitialPlanForm::Lazy(plan, rows, plan.marginal().iter().sum()),
            nudges: Vec::new(),
            marginals,
        }
    }

    /// From a plan between cells, each of whose entries is shared among the two cells' points by their weights.
    pub fn merged(problem: &GromovProblem, plan: Plan<'a>, cells: &'a [SpacePartition; 2]) -> Self {
        let mass: f64 = plan.marginal().iter().sum();
        let marginals = Side::BOTH.map(|side| {
            let own = side.pick(plan, plan.transpose()).marginal();
            (0..problem.lens()[side]).map(|i| cells[side].part_of(i, |cell| own[cell] / mass)).collect()
        });
        Self { source: InitialPlanForm::Merged(plan, cells, mass), nudges: Vec::new(), marginals }
    }

    /// A plan over all the points, with a little more mass on a few of its heaviest pairs. That breaks every
    /// symmetry of the spaces.
    pub fn nudged(problem: &GromovProblem, plan: Plan<'a>, rows: &'a [Vec<usize>; 2]) -> Result<Self> {
        let (mut initial, best) = (Self::lazy(problem, plan, rows), plan.top_k(1)?);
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
        initial.source = InitialPlanForm::Lazy(plan, rows, plan.marginal().iter().sum::<f64>() / rest);
        Ok(initial)
    }

    /// The place of each point of a side among `rows`.
    fn places(&self, side: Side, rows: &[Vec<usize>; 2]) -> Vec<Option<usize>> {
        let mut places = vec![None; self.marginals[side].len()];
        rows[side].iter().enumerate().for_each(|(place, &i)| places[i] = Some(place));
        places
    }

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
            InitialPlanForm::Lazy(plan, rows, mass) => {
                let (plan, [a, b]) =
                    (dense_start(device, plan)?, Side::BOTH.map(|side| self.places(side, rows)));
                let nudge = |i, j| {
                    self.nudges.iter().find(|nudge| (nudge.0, nudge.1) == (i, j)).map_or(0.0, |nudge| nudge.2)
                };
                device.upload_array(shape, &|i, j| {
                    a[i].zip(b[j]).map_or(0.0, |at| flush(plan[at] / mass)) + nudge(i, j)
                })
            }
        }
    }

    /// The plan times `features`.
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
            InitialPlanForm::Lazy(plan, rows, mass) => {
                let (applied, places) =
                    (plan.apply(features.select_rows(&rows[Side::B]))?, self.places(Side::A, rows));
                let nudge = |i, k| {
                    self.nudges
                        .iter()
                        .find(|nudge| nudge.0 == i)
                        .map_or(0.0, |nudge| nudge.2 * features[(nudge.1, k)])
                };
                Matrix::from_fn(p.len(), width, |i, k| {
                    places[i].map_or(0.0, |place| applied[(place, k)] / mass) + nudge(i, k)
                })
            }
        })
    }
}

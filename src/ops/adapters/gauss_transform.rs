//! A fast Gauss transform: passes between large clouds under a wide kernel, in time linear in their points.
//!
//! With m the midpoint of x and y, `|x − z|² + |z − y|² = ½|x − y|² + 2|z − m|²`. So a sum over the nodes z of a lattice of spacing h
//! expands the kernel into positive terms that separate x from y:
//!
//! ```text
//! Σ_z exp(−|x − z|² / ½ε) exp(−|z − y|² / ½ε)  =  exp(−|x − y|² / ε) · Σ_z exp(−4|z − m|² / ε)
//! ```
//!
//! By Poisson's summation formula the last sum is `(πε / 4h²)^(d/2)`, to within a share `2d · exp(−π²ε / 4h²)` wherever m is. That error
//! is relative on every pair, so it holds under any bias. A softmin is then two at ε/2, from the columns to the nodes and from the
//! nodes to the rows, each of which visits only the nodes near a point. The lattice's error, the nodes past its edge and the tiles that
//! the two passes skip each take a share of the truncation tolerance, and the result is scaled down so that it is never too high.

use std::collections::VecDeque;
use std::f64::consts::PI;
use std::sync::{Arc, Mutex, PoisonError};

use super::Deferred;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, Features, INEXACT, Meter, Operators, Pass, PassHint, Prepared, Sink, Softmin};
use crate::strategy::Path;

/// The shares of the truncation tolerance for the lattice's spacing, which errs either way, and for its edge.
const SPACING_SHARE: f64 = 0.2;
const EDGE_SHARE: f64 = 0.1;
/// The share for each of the two passes. What is left covers their rounding in f64.
const PASS_SHARE: f64 = 0.24;
/// Under this truncation tolerance, the passes' rounding in f64 would exceed its share, so the kernel is not expanded.
pub(crate) const MIN_EXPANDED_TOLERANCE: f64 = 1e-11;
/// Except for inexact steps, a lattice is never coarser than this tolerance asks, so that its error is within this factor of its
/// series' first terms.
const MAX_TOLERANCE: f64 = 1e-3;
const SERIES_MARGIN: f64 = 1.01;
/// The tolerance of a [`INEXACT`]'s lattice and passes. The lattice's error is then a ripple in the kernel, which the smooth modes
/// that hold Sinkhorn up do not feel, and in 3-D it has a tenth of the nodes.
const INEXACT_TOLERANCE: f64 = 3.0;
/// The passes whose softmin at the nodes is kept. A solve's cost and gradients repeat the biases of its last iteration, which
/// the certificate's two passes follow.
const KEPT_PASSES: usize = 4;

/// The lowest and the highest coordinate along each axis.
pub(crate) type Extents = Vec<[f64; 2]>;

/// The nodes that expand the kernel at one ε, to one tolerance.
pub(crate) struct Lattice {
    epsilon: f64,
    tolerance: f64,
    /// The side of its cubes, and how far past the midpoints it reaches.
    spacing: f64,
    pub margin: f64,
    /// Along each axis, the first corner's coordinate and the number of cubes.
    axes: Vec<(f64, f64)>,
    /// 1, or in three dimensions 2: a cube's corner and its centre. That lattice needs a quarter fewer nodes for the same error.
    nodes_per_cube: usize,
}

impl Lattice {
    /// For pairs whose midpoints are within `midpoints`.
    pub fn new(midpoints: &Extents, epsilon: f64, tolerance: f64) -> Self {
        let tolerance = if tolerance == INEXACT { INEXACT_TOLERANCE } else { tolerance.min(MAX_TOLERANCE) };
        let faces = 2.0 * midpoints.len() as f64;
        // The dual lattice has this many shortest vectors, whose squared length is `nodes_per_cube / h²`.
        let (nodes_per_cube, shortest) = if midpoints.len() == 3 { (2, 12.0) } else { (1, faces) };
        let depth = (SERIES_MARGIN * shortest / (SPACING_SHARE * tolerance)).ln();
        let spacing = PI / 2.0 * (nodes_per_cube as f64 * epsilon / depth).sqrt();
        // The nodes further than this from a midpoint, beyond one face, hold under exp(−4 margin² / ε) of its sum.
        let margin = (epsilon / 4.0 * (faces / (EDGE_SHARE * tolerance)).ln()).sqrt();
        let layer = spacing / nodes_per_cube as f64;
        let axis = |&[low, high]: &[f64; 2]| {
            (low - margin + layer, ((high - low + 2.0 * margin - layer) / spacing).ceil())
        };
        Self {
            epsilon,
            tolerance,
            spacing,
            margin,
            axes: midpoints.iter().map(axis).collect(),
            nodes_per_cube,
        }
    }

    /// The number of nodes, which may be past any integer.
    pub fn len(&self) -> f64 {
        self.nodes_per_cube as f64 * self.axes.iter().map(|axis| axis.1).product::<f64>()
    }

    fn nodes(&self) -> Matrix {
        let stride = |k: usize| {
            self.nodes_per_cube * self.axes[..k].iter().map(|axis| axis.1 as usize).product::<usize>()
        };
        Matrix::from_fn(self.len() as usize, self.axes.len(), |node, k| {
            let ((first, cubes), centring) = (self.axes[k], (node % self.nodes_per_cube) as f64 / 2.0);
            first + ((node / stride(k) % cubes as usize) as f64 + centring) * self.spacing
        })
    }

    /// The log of the most that the sum over the nodes multiplies the kernel by, with room for rounding.
    fn log_factor(&self) -> f64 {
        let mean = self.nodes_per_cube as f64
            * (PI * self.epsilon / (4.0 * self.spacing.powi(2))).powf(self.axes.len() as f64 / 2.0);
        let spare = (1.0 - 2.0 * SPACING_SHARE - EDGE_SHARE - 2.0 * PASS_SHARE) / 2.0;
        mean.ln() + (SPACING_SHARE + spare) * self.tolerance
    }
}

/// Puts two clouds on a device, with no expansion of their kernel.
pub(crate) type UploadClouds = Box<dyn Fn(&Prepared, Accuracy) -> Result<Arc<dyn Operators>> + Send + Sync>;

/// A lattice on a device.
struct Expansion {
    lattice: Lattice,
    /// For each side, its points against the nodes, which take the other side's place.
    halves: [Arc<dyn Operators>; 2],
    /// The last [`KEPT_PASSES`], oldest first.
    recent: Mutex<VecDeque<Arc<Biases>>>,
}

/// The biases of the two halves of one pass, at ε/2.
struct Biases {
    side: Side,
    truncation_tolerance: f64,
    columns: Vec<f64>,
    nodes: Vec<f64>,
}

pub(crate) struct GaussTransform {
    prepared: Prepared,
    accuracy: Accuracy,
    /// Pairs whose midpoints are outside these get too little mass, so the points that have any must be kept out of the passes.
    midpoints: Extents,
    upload: UploadClouds,
    /// The clouds themselves, for the operators that pick out pairs or may skip none.
    direct: Deferred,
    /// The expansions of the last true pass and of the last inexact step.
    last: [Mutex<Option<Arc<Expansion>>>; 2],
    meter: Meter,
}

impl GaussTransform {
    pub fn new(
        prepared: &Prepared,
        accuracy: Accuracy,
        midpoints: Extents,
        upload: UploadClouds,
        direct: Deferred,
        meter: &Meter,
    ) -> Self {
        Self {
            prepared: prepared.clone(),
            accuracy,
            midpoints,
            upload,
            direct,
            last: Default::default(),
            meter: meter.clone(),
        }
    }

    /// The expansion for a pass, unless it must be direct. The last one is kept for as long as it is fine enough.
    fn expansion(&self, pass: Pass) -> Result<Option<Arc<Expansion>>> {
        let Pass { epsilon, truncation_tolerance: tolerance, .. } = pass;
        if tolerance < MIN_EXPANDED_TOLERANCE || epsilon < self.accuracy.epsilon {
            return Ok(None);
        }
        // Not locked while uploading, which is parallel work.
        let slot =
            || self.last[usize::from(tolerance == INEXACT)].lock().unwrap_or_else(PoisonError::into_inner);
        let last = slot()
            .take()
            .filter(|last| last.lattice.epsilon == epsilon && last.lattice.tolerance <= tolerance);
        let expansion = match last {
            Some(last) => last,
            None => Arc::new(self.expand(Lattice::new(&self.midpoints, epsilon, tolerance))?),
        };
        self.meter.record_path(if tolerance == INEXACT { Path::SampledKernel } else { Path::GaussTransform });
        Ok(Some(slot().insert(expansion).clone()))
    }

    fn expand(&self, lattice: Lattice) -> Result<Expansion> {
        let nodes = lattice.nodes();
        // With no weight, the nodes leave the kernels' centre among the points.
        let (no_weights, accuracy) =
            (vec![0.0; nodes.nrows()], Accuracy { epsilon: lattice.epsilon / 2.0, ..self.accuracy });
        let halves = Side::try_both(|side| {
            let (mut points, mut weights) = (
                self.prepared.geometry.points().map(|own| own.unwrap_or(&nodes).clone()),
                self.prepared.weights(),
            );
            (points[side.other()], weights[side.other()]) = (nodes.clone(), &no_weights);
            (self.upload)(
                &Prepared::new(Geometry::Clouds { points, cost: Cost::SqEuclidean }, weights),
                accuracy,
            )
        })?;
        Ok(Expansion { lattice, halves, recent: Mutex::default() })
    }
}

/// One half of the pass `whole`, from columns that have this `bias`.
fn half_pass<'a>(whole: Pass, bias: &'a [f64]) -> Pass<'a> {
    let truncation_tolerance = match whole.truncation_tolerance {
        INEXACT => INEXACT_TOLERANCE,
        tolerance => PASS_SHARE * tolerance.min(1.0),
    };
    Pass { side: whole.side, epsilon: whole.epsilon / 2.0, bias, truncation_tolerance }
}

/// The two halves of one pass.
struct HalfPasses<'a> {
    expansion: &'a Expansion,
    whole: Pass<'a>,
    biases: Arc<Biases>,
}

impl<'a> HalfPasses<'a> {
    /// Takes the softmin at the nodes, unless a recent pass had the same bias.
    fn new(expansion: &'a Expansion, whole: Pass<'a>) -> Result<Self> {
        let Pass { side, truncation_tolerance, .. } = whole;
        let columns: Vec<f64> = whole.bias.iter().map(|bias| bias / 2.0).collect();
        let recent = || expansion.recent.lock().unwrap_or_else(PoisonError::into_inner);
        let serves = |known: &&Arc<Biases>| {
            known.side == side
                && known.truncation_tolerance <= truncation_tolerance
                && known.columns == columns
        };
        if let Some(known) = recent().iter().find(serves) {
            return Ok(Self { expansion, whole, biases: known.clone() });
        }
        let softmins = expansion.halves[side.other()].softmin(half_pass(whole, &columns))?;
        let nodes = softmins.into_iter().map(|softmin| -softmin).collect();
        let (biases, mut recent) =
            (Arc::new(Biases { side, truncation_tolerance, columns, nodes }), recent());
        recent.push_back(biases.clone());
        if recent.len() > KEPT_PASSES {
            recent.pop_front();
        }
        Ok(Self { expansion, whole, biases })
    }

    /// The pass whose rows are the nodes.
    fn to_nodes(&self) -> (&dyn Operators, Pass<'_>) {
        (&*self.expansion.halves[self.whole.side.other()], half_pass(self.whole, &self.biases.columns))
    }

    /// The pass whose columns are the nodes.
    fn to_rows(&self) -> (&dyn Operators, Pass<'_>) {
        (&*self.expansion.halves[self.whole.side], half_pass(self.whole, &self.biases.nodes))
    }

    /// Each row's mean of numbers that the nodes have.
    fn mean_of(&self, at_nodes: &Matrix) -> Result<Matrix> {
        let (operators, pass) = self.to_rows();
        operators.average(pass, Features::new(at_nodes.ncols(), &|node, k| at_nodes[(node, k)]))
    }
}

impl Operators for GaussTransform {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        let Some(expansion) = self.expansion(pass)? else { return self.direct.softmin_with(pass, hint) };
        let (halves, shift) =
            (HalfPasses::new(&expansion, pass)?, pass.epsilon * expansion.lattice.log_factor());
        let (operators, to_rows) = halves.to_rows();
        let values = operators.softmin(to_rows)?.into_iter().map(|softmin| 2.0 * softmin + shift).collect();
        Ok(Softmin { values, is_sampled: hint.wants_sample })
    }

    /// `|x − y|²` is twice the two halves' costs less `4|z − m|²`, whose mean is `dε/2`.
    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let Some(expansion) = self.expansion(pass)? else { return self.direct.mean_cost(pass) };
        let halves = HalfPasses::new(&expansion, pass)?;
        let [at_nodes, at_rows] =
            [halves.to_nodes(), halves.to_rows()].map(|(operators, pass)| operators.mean_cost(pass));
        let beyond_nodes = halves.mean_of(&Matrix::new(halves.biases.nodes.len(), 1, at_nodes?))?;
        let spread = self.midpoints.len() as f64 * pass.epsilon / 2.0;
        Ok(at_rows?
            .iter()
            .zip(beyond_nodes.as_slice())
            .map(|(near, far)| (2.0 * (near + far) - spread).max(0.0))
            .collect())
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let Some(expansion) = self.expansion(pass)? else { return self.direct.average(pass, features) };
        let halves = HalfPasses::new(&expansion, pass)?;
        let (operators, to_nodes) = halves.to_nodes();
        halves.mean_of(&operators.average(to_nodes, features)?)
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.direct.best(pass, k, sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.direct.entries(pass, floors, sink)
    }

    fn release(&self) {
        self.direct.release();
    }
}

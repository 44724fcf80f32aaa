//! A fast Gauss transform, by the trapezoidal rule on a lattice. It computes passes between large clouds
//! under a wide Gaussian kernel, in time linear in the number of points.
//!
//! With m the midpoint of x and y, `|x − z|² + |z − y|² = ½|x − y|² + 2|z − m|²`. So a sum over the nodes z
//! of a lattice of spacing h expands the kernel into positive terms that separate x from y:
//!
//! ```text
//! Σ_z exp(−2|x − z|² / ε) exp(−2|z − y|² / ε)  =  exp(−|x − y|² / ε) · Σ_z exp(−4|z − m|² / ε)
//! ```
//!
//! By Poisson's summation formula the last sum is `(πε / 4h²)^(d/2)`, with a relative error of about
//! `2d · exp(−π²ε / 4h²)` at most, wherever m is. The error is relative on every pair, so the bound holds
//! under any bias.
//!
//! A softmin then becomes two *half passes* at ε/2: from the columns to the nodes, and from the nodes to the
//! rows. Each visits only the nodes near a point. The truncation tolerance is divided among the lattice's
//! spacing, the nodes missing beyond its edge, and the tiles that the half passes skip. The sums are scaled
//! down so that they never overestimate the kernel.

use std::collections::VecDeque;
use std::f64::consts::PI;
use std::sync::{Arc, Mutex, PoisonError};

use super::Deferred;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, Features, INEXACT, Meter, Operators, Pass, PassHint, Prepared, Sink, Softmin};
use crate::strategy::Path;

/// The fraction of the truncation tolerance that is allotted to the fast Gauss transform's quadrature error,
/// which its lattice's spacing sets. That error can have either sign, so the budget counts it twice.
const SPACING_SHARE: f64 = 0.2;
/// The fraction of the truncation tolerance that is allotted to the quadrature nodes missing beyond the edge
/// of the fast Gauss transform's lattice.
const EDGE_SHARE: f64 = 0.1;
/// The fraction of the truncation tolerance that is allotted to the tiles skipped in each of the fast Gauss
/// transform's two half passes (columns to lattice, lattice to rows). What the lattice and both half passes
/// leave over covers rounding in f64.
const PASS_SHARE: f64 = 0.24;
/// The smallest truncation tolerance at which the fast Gauss transform is used. Below it, rounding in f64
/// would exceed its part of the tolerance, so passes visit the pairs directly.
pub(crate) const MIN_EXPANDED_TOLERANCE: f64 = 1e-11;
/// The loosest tolerance for which the fast Gauss transform's lattice is built, except for approximate
/// softmins with no error bound. It keeps the lattice fine enough that the leading terms of its error series
/// dominate, to within [`SERIES_MARGIN`].
const MAX_TOLERANCE: f64 = 1e-3;
/// An upper bound on the ratio of the fast Gauss transform's whole quadrature error to the leading terms of
/// its Poisson series. It holds for tolerances up to [`MAX_TOLERANCE`].
const SERIES_MARGIN: f64 = 1.01;
/// The very loose tolerance at which the fast Gauss transform computes a cheap approximate softmin (see
/// [`INEXACT`]), on a coarse lattice. The lattice's error is then a high-frequency ripple in the kernel,
/// which barely affects the smooth modes that slow Sinkhorn down. In 3-D this lattice has a tenth of the
/// nodes.
const INEXACT_TOLERANCE: f64 = 3.0;
/// The number of recent passes whose softmin at the nodes of the fast Gauss transform's lattice is cached. A
/// solve's cost and gradients reuse the two biases of its last iteration, and the certificate's two passes
/// come in between.
const KEPT_PASSES: usize = 4;

/// An axis-aligned box, as `[lowest, highest]` coordinate along each axis.
pub(crate) type Extents = Vec<[f64; 2]>;

/// The regular lattice of quadrature nodes on which the fast Gauss transform expands the kernel, for one ε
/// and one tolerance.
pub(crate) struct Lattice {
    epsilon: f64,
    tolerance: f64,
    /// The side length h of the cubes of the Gauss transform's lattice, in the points' units.
    spacing: f64,
    /// The distance by which the Gauss transform's lattice extends beyond the box of the pairs' midpoints, in
    /// the points' units.
    pub margin: f64,
    /// For each axis of the Gauss transform's lattice, the coordinate of the first cube's corner and the
    /// number of cubes.
    axes: Vec<(f64, f64)>,
    /// The number of quadrature nodes in each cube of the Gauss transform's lattice: 1 (its corner), or in
    /// 3-D 2 (its corner and its centre). That body-centred cubic lattice needs a quarter fewer nodes for the
    /// same error.
    nodes_per_cube: usize,
}

impl Lattice {
    /// Returns a lattice of quadrature nodes on which the fast Gauss transform approximates the kernel at
    /// `epsilon` to within the relative `tolerance`, for all pairs whose midpoint lies in the box
    /// `midpoints`.
    pub fn new(midpoints: &Extents, epsilon: f64, tolerance: f64) -> Self {
        let tolerance = if tolerance == INEXACT { INEXACT_TOLERANCE } else { tolerance.min(MAX_TOLERANCE) };
        let faces = 2.0 * midpoints.len() as f64;
        // The leading error terms come from the dual lattice's shortest vectors. There are `shortest` of
        // them, with the squared length `nodes_per_cube / h²`.
        let (nodes_per_cube, shortest) = if midpoints.len() == 3 { (2, 12.0) } else { (1, faces) };
        let depth = (SERIES_MARGIN * shortest / (SPACING_SHARE * tolerance)).ln();
        let spacing = PI / 2.0 * (nodes_per_cube as f64 * epsilon / depth).sqrt();
        // The nodes missing beyond one face of the lattice are at least `margin` from every midpoint, so they
        // hold under exp(−4 margin² / ε) of its sum over the nodes.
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

    /// Returns the number of the lattice's quadrature nodes, as a float because it can overflow any integer
    /// type.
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

    /// Returns the log of an upper bound on the factor `Σ_z exp(−4|z − m|² / ε)`, by which the Gauss
    /// transform's sum over its nodes z exceeds the true kernel of a pair with the midpoint m. It includes an
    /// allowance for rounding.
    fn log_factor(&self) -> f64 {
        let mean = self.nodes_per_cube as f64
            * (PI * self.epsilon / (4.0 * self.spacing.powi(2))).powf(self.axes.len() as f64 / 2.0);
        let spare = (1.0 - 2.0 * SPACING_SHARE - EDGE_SHARE - 2.0 * PASS_SHARE) / 2.0;
        mean.ln() + (SPACING_SHARE + spare) * self.tolerance
    }
}

/// A function that uploads a geometry of two clouds for direct passes, with no Gauss transform.
pub(crate) type UploadClouds = Box<dyn Fn(&Prepared, Accuracy) -> Result<Arc<dyn Operators>> + Send + Sync>;

/// A fast Gauss transform's [`Lattice`], with the uploaded geometries between its nodes and each side's
/// points.
struct Expansion {
    lattice: Lattice,
    /// For each side, the operators of the geometry that has that side's points, and the Gauss transform's
    /// lattice nodes in place of the other side's points.
    halves: [Arc<dyn Operators>; 2],
    /// The biases of the last [`KEPT_PASSES`] passes, oldest first, cached so that a repeated pass skips the
    /// Gauss transform's first half, from the columns to the lattice.
    recent: Mutex<VecDeque<Arc<HalfPassBiases>>>,
}

/// The biases of the two half passes, at ε/2, into which the Gauss transform splits one pass.
struct HalfPassBiases {
    side: Side,
    truncation_tolerance: f64,
    /// The bias of the Gauss transform's first half pass, from the columns to the lattice's nodes: half of
    /// the whole pass's bias.
    columns: Vec<f64>,
    /// The bias of the Gauss transform's second half pass, from the lattice's nodes to the rows: minus the
    /// first half pass's softmin.
    nodes: Vec<f64>,
}

/// An adapter that computes the softmins and averages between two clouds, under the squared Euclidean cost,
/// through a lattice of nodes (a fast Gauss transform) rather than pair by pair.
pub(crate) struct GaussTransform {
    prepared: Prepared,
    accuracy: Accuracy,
    /// The box of pair midpoints that the Gauss transform's lattice covers. A pair whose midpoint is outside
    /// it gets too little mass, so the caller must handle the points of such pairs separately.
    midpoints: Extents,
    upload: UploadClouds,
    /// The operators of the two clouds with no Gauss transform, uploaded on first use. They serve `best`,
    /// `entries`, and any pass whose tolerance or ε is too small for the lattice.
    direct: Deferred,
    /// The Gauss transform's last lattices, with their uploaded geometries: index 0 for accurate passes, and
    /// index 1 for cheap approximate softmins.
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

    /// Returns the Gauss transform's lattice and uploaded geometries for `pass`, or `None` if its tolerance
    /// or ε is so small that it must visit the pairs directly. The cached lattice is reused if it has the
    /// same ε and is fine enough.
    fn expansion(&self, pass: Pass) -> Result<Option<Arc<Expansion>>> {
        let Pass { epsilon, truncation_tolerance: tolerance, .. } = pass;
        if tolerance < MIN_EXPANDED_TOLERANCE || epsilon < self.accuracy.epsilon {
            return Ok(None);
        }
        // The cache's lock is not held while uploading, because that is parallel work and rayon may run
        // another caller's pass on this thread.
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
        // The lattice's nodes get zero weight, so that each geometry is centred on the cloud's points.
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

/// Returns one of the two half passes (to the lattice, or from it) into which the Gauss transform splits
/// `whole`. It runs at ε/2, with its part of the truncation tolerance, over columns that have the given
/// `bias`.
fn half_pass<'a>(whole: Pass, bias: &'a [f64]) -> Pass<'a> {
    let truncation_tolerance = match whole.truncation_tolerance {
        INEXACT => INEXACT_TOLERANCE,
        tolerance => PASS_SHARE * tolerance.min(1.0),
    };
    Pass { side: whole.side, epsilon: whole.epsilon / 2.0, bias, truncation_tolerance }
}

/// One pass, split into the Gauss transform's two half passes: from the columns to the lattice's nodes, and
/// from the nodes to the rows.
struct HalfPasses<'a> {
    expansion: &'a Expansion,
    whole: Pass<'a>,
    biases: Arc<HalfPassBiases>,
}

impl<'a> HalfPasses<'a> {
    /// Splits the pass `whole` for the Gauss transform. This computes the first half, the softmin at the
    /// lattice's nodes, unless a recent pass with the same bias has cached it.
    fn new(expansion: &'a Expansion, whole: Pass<'a>) -> Result<Self> {
        let Pass { side, truncation_tolerance, .. } = whole;
        let columns: Vec<f64> = whole.bias.iter().map(|bias| bias / 2.0).collect();
        let recent = || expansion.recent.lock().unwrap_or_else(PoisonError::into_inner);
        let serves = |known: &&Arc<HalfPassBiases>| {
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
            (Arc::new(HalfPassBiases { side, truncation_tolerance, columns, nodes }), recent());
        recent.push_back(biases.clone());
        if recent.len() > KEPT_PASSES {
            recent.pop_front();
        }
        Ok(Self { expansion, whole, biases })
    }

    /// Returns the operators and the inputs of the Gauss transform's first half pass, whose rows are the
    /// lattice's nodes.
    fn to_nodes(&self) -> (&dyn Operators, Pass<'_>) {
        (&*self.expansion.halves[self.whole.side.other()], half_pass(self.whole, &self.biases.columns))
    }

    /// Returns the operators and the inputs of the Gauss transform's second half pass, whose columns are the
    /// lattice's nodes.
    fn to_rows(&self) -> (&dyn Operators, Pass<'_>) {
        (&*self.expansion.halves[self.whole.side], half_pass(self.whole, &self.biases.nodes))
    }

    /// Returns each row's average of `at_nodes` (lattice nodes × features), weighted as in the Gauss
    /// transform's half pass from the nodes to the rows.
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

    /// Returns each row's mean cost, from `|x − y|² = 2(|x − z|² + |z − y|²) − 4|z − m|²`, where z is a node
    /// of the Gauss transform's lattice and m the midpoint of x and y. In d dimensions the mean of
    /// `4|z − m|²` over the nodes is `dε/2`.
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

//! How a plan is differentiated.

/// A plan's derivatives factor its graph if that has at most this many pairs per point. Past it, the factor fills in, and
/// conjugate gradients by passes take few steps.
const FACTORED_PAIRS_PER_POINT: usize = 32;
/// The most coordinates whose products are averaged on the device.
const MAX_MEANS_DIMENSION: usize = 48;
/// A second derivative is a difference of terms that grow with the cost over ε, so its relative error is up to f32's rounding
/// times the square of that ratio. At this one, that is about 0.3%.
const MAX_F32_COST_PER_EPSILON: f64 = 300.0;

/// Whether f32 can differentiate a plan whose mass moves at this mean cost.
pub(crate) fn f32_suffices(mean_cost: f64, epsilon: f64) -> bool {
    mean_cost.abs() <= MAX_F32_COST_PER_EPSILON * epsilon
}

/// Whether the derivatives of a plan with so many `pairs` that hold mass are solved on its graph.
pub(crate) fn factors_plan(pairs: usize, [rows, columns]: [usize; 2]) -> bool {
    pairs <= FACTORED_PAIRS_PER_POINT * (rows + columns)
}

/// Whether a Hessian's sums over a plan go by means of d² features on the device. In more dimensions, it is faster for the
/// device to pick the pairs that hold mass, and for the host to sum over them.
pub(crate) fn curves_by_means(dimension: usize) -> bool {
    dimension <= MAX_MEANS_DIMENSION
}

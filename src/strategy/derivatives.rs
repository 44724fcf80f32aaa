//! Chooses the method and the precision with which a transport plan is differentiated.

/// The most mass-carrying pairs per point for which a plan's derivatives are solved by factorising its sparse
/// graph Laplacian. With more, the factor fills in, while conjugate gradients with passes over the pairs
/// converges in few steps.
const FACTORED_PAIRS_PER_POINT: usize = 32;
/// The highest dimension d in which a Hessian product is computed on the device, by averaging d² products of
/// coordinates over the plan. Only the squared Euclidean cost allows that.
const MAX_MEANS_DIMENSION: usize = 48;
/// The largest ratio of mean cost to ε at which second derivatives are computed in f32. They are differences
/// of terms that grow with this ratio, so their relative error is up to f32's roundoff times its square:
/// about 0.3% at this limit.
const MAX_F32_COST_PER_EPSILON: f64 = 300.0;

/// Returns whether f32 is accurate enough to differentiate a plan whose transport cost per unit of mass is
/// `mean_cost`.
pub(crate) fn f32_suffices(mean_cost: f64, epsilon: f64) -> bool {
    mean_cost.abs() <= MAX_F32_COST_PER_EPSILON * epsilon
}

/// Returns whether to solve the linear system of a plan's derivatives by factorising its sparse graph, rather
/// than by conjugate gradients with passes. `pairs` is the number of pairs that hold mass.
pub(crate) fn factors_plan(pairs: usize, [rows, columns]: [usize; 2]) -> bool {
    pairs <= FACTORED_PAIRS_PER_POINT * (rows + columns)
}

/// Returns whether a Hessian product's sums over the plan are computed on the device, as averages of
/// `dimension²` features. In higher dimension it is faster for the device to list the pairs that hold mass,
/// and for the host to sum over them.
pub(crate) fn hessian_uses_means(dimension: usize) -> bool {
    dimension <= MAX_MEANS_DIMENSION
}

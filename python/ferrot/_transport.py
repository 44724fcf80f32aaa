"""The public solvers for optimal transport on a cost matrix or between point clouds, singly or in batches."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _align, _inputs, _labels, _native, _solver
from ._inputs import Array, Unbalanced
from ._labels import Labels
from ._results import BatchResult, OTResult, warn_of_batch, warn_of_lost_mass
from ._solver import Callback, Options
from ._work import total_work

# The arguments `reg`, `reg_type`, `unbalanced`, `unbalanced_type` and `scale_cost` of `solve`, in that order.
StrengthArguments = tuple[float | None, str, Unbalanced, str, str | float | None]


def solve(
    M: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    reg: float | None = None,
    *,
    reg_type: str = "KL",
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    potentials_init: tuple[ArrayLike, ArrayLike] | None = None,
    scale_cost: str | float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> OTResult:
    """Solves optimal transport on a cost matrix: balanced or unbalanced, entropic or exact.

    The plan minimises

        <M, plan> + reg KL(plan | outer(a, b)) + penalty_a(row sums | a) + penalty_b(column sums | b)

    Args:
        M: The cost matrix, with a row for each weight in `a` and a column for each in `b`. A cost of inf forbids a
            pair, and so does a big-M cost: a constant far larger than all other costs.
        a, b: The weights of the rows and of the columns. They are not normalised. The default is 1/n each.
        reg: The strength of the entropic regularisation (epsilon), in cost units. None selects 1% of what a good plan
            saves over the product plan: the mean gap between a row's median cost and its least, or for points the mean
            cost within a cloud. At 0 the solve is exact and the plan sparse.
        reg_type: "KL" as above, or "entropy" for sum(plan (log plan - 1)), the entropy against the counting measure. In
            a balanced problem "entropy" changes only a constant in the value, which then contains sum(plan log plan),
            as in POT.
        unbalanced: The strength of the marginal penalties (rho), in cost units, or a pair with one for `a` and one for
            `b`. None or inf enforces a marginal exactly, and 0 leaves it free. In a pair, a side may have a vector with
            a strength per point. A string names a penalty with its parameters, as in "range:0.5:2".
        unbalanced_type: The penalty: "KL", "TV", "berg" or "hellinger". Under "partial", `unbalanced` is the mass to
            transport, by default the smaller of the two total masses. "semirelaxed" enforces `a` and leaves `b` free.
        potentials_init: The `potentials` of an earlier result, as a warm start.
        scale_cost: With "mean", "median" or "max", `reg` and `unbalanced` are multiples of that statistic of the costs.
            With a number, they are multiples of that number. The result stays in the units of `M`.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        An `OTResult` with the value, the potentials, the marginals and the plan.

    >>> import ferrot
    >>> result = ferrot.solve([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5], [0.25, 0.75], reg=0)
    >>> round(result.value, 3), result.plan.round(3).tolist()
    (0.25, [[0.25, 0.25], [0.0, 0.5]])
    """
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    if not _labels.is_labelled(M):
        unbalanced = _align.strengths(unbalanced, (_align.point_labels(M, a), _align.row_labels(b)))
    terms = (reg, reg_type, unbalanced, unbalanced_type, scale_cost)
    return _solve(of_costs(M, a, b), _labels.of_matrix(M), terms, potentials_init, options)


def solve_sample(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: str = "sqeuclidean",
    reg: float | None = None,
    *,
    reg_type: str = "KL",
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    potentials_init: tuple[ArrayLike, ArrayLike] | None = None,
    lazy: bool = True,
    grid: bool = False,
    scale_cost: str | float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> OTResult:
    """Solves optimal transport between two point clouds or images, without forming the cost matrix.

    The objective is that of `solve`, with the costs given by `metric`.

    Args:
        X_a, X_b: The points, of shapes (N, D) and (M, D), or a `Dataset` from `read`. The columns of data frames are
            paired by name.
        a, b: The weights of the points. The default is a `Dataset`'s own, or else 1/n each. Weights that have labels
            are matched to the points by label.
        metric: The cost: "sqeuclidean", "euclidean", "cityblock", "cosine", "power:P" for the distance to the power P,
            or "wfr:DELTA" for Wasserstein-Fisher-Rao.
        reg, reg_type, unbalanced, unbalanced_type, potentials_init, scale_cost: See `solve`. `reg` is the entropic
            strength: None chooses it from the costs, and 0 is exact. `unbalanced=None` enforces both marginals.
        lazy: Ignored, and accepted for compatibility with POT. A result always has both `lazy_plan` and `plan`.
        grid: If True, X_a and X_b are images or volumes of weights, on a grid whose longest side runs from 0 to 1.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        An `OTResult`, whose `lazy_plan` applies the plan without storing it.

    >>> import ferrot
    >>> result = ferrot.solve_sample([[0.0], [1.0]], [[0.5], [1.5]], reg=0.01)
    >>> round(result.value_linear, 2), result.lazy_plan.barycentric_map().round(2).tolist()
    (0.25, [[0.5], [1.5]])
    """
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    unbalanced = _align.strengths(unbalanced, (_align.point_labels(X_a, a), _align.point_labels(X_b, b)))
    terms = (reg, reg_type, unbalanced, unbalanced_type, scale_cost)
    labels = (None, None) if grid else (_labels.of_rows(X_a), _labels.of_rows(X_b))
    problem, coordinates = _with_coordinates(X_a, X_b, a, b, metric, grid)
    result = _solve(problem, labels, terms, potentials_init, options)
    result.lazy_plan._coordinates = coordinates
    return result


def solve_batch(
    M: Iterable[ArrayLike],
    reg: float | None = None,
    a: Iterable[ArrayLike] | None = None,
    b: Iterable[ArrayLike] | None = None,
    *,
    reg_type: str = "KL",
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    scale_cost: str | float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> BatchResult:
    """Solves optimal transport on each of several cost matrices, in one call.

    Args:
        M: A 3-D array with one cost matrix per problem, or a list of matrices of any sizes.
        a, b: One vector of weights per problem. The default is 1/n each.
        reg, reg_type, unbalanced, unbalanced_type, scale_cost: See `solve`. They apply to every problem. `reg=None`
            chooses each problem's entropic strength from its costs, and `unbalanced=None` enforces both marginals.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `BatchResult`, which is a sequence with an `OTResult` for each problem.

    >>> import ferrot
    >>> batch = ferrot.solve_batch([[[1.0, 5.0], [5.0, 1.0]], [[3.0]]], reg=0)
    >>> batch.value.round(3).tolist(), batch[0].plan.shape
    ([1.0, 3.0], (2, 2))
    """
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    rows = _zipped(M, a, b)
    if any(np.ndim(row[0]) != 2 for row in rows):
        raise ValueError("M: a batch is a 3-D array, or a list of matrices; for a single matrix, use solve")
    labels = [_labels.of_matrix(row[0]) for row in rows]
    return _solve_batch(of_costs, rows, labels, (reg, reg_type, unbalanced, unbalanced_type, scale_cost), options)


def solve_sample_batch(
    X_a: Iterable[ArrayLike],
    X_b: Iterable[ArrayLike],
    reg: float | None = None,
    a: Iterable[ArrayLike] | None = None,
    b: Iterable[ArrayLike] | None = None,
    metric: str = "sqeuclidean",
    *,
    reg_type: str = "KL",
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    scale_cost: str | float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> BatchResult:
    """Solves optimal transport between each of several pairs of point clouds, in one call.

    Args:
        X_a, X_b: One cloud per problem, as a 3-D array or as a list of clouds of any sizes.
        a, b: One vector of weights per problem. The default is 1/n each.
        metric: The cost between points, as in `solve_sample`.
        reg, reg_type, unbalanced, unbalanced_type, scale_cost: See `solve`. They apply to every problem. `reg=None`
            chooses each problem's entropic strength from its costs, and `unbalanced=None` enforces both marginals.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `BatchResult`, which is a sequence with an `OTResult` for each problem.

    >>> import ferrot
    >>> x = [[0.0], [1.0]]
    >>> ferrot.solve_sample_batch([x, x], [[[1.0], [2.0]], [[0.5]]], reg=0).value.round(3).tolist()
    [1.0, 0.25]
    """
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    rows = [(*row, metric) for row in _zipped(X_a, X_b, a, b)]
    labels = [(_labels.of_rows(row[0]), _labels.of_rows(row[1])) for row in rows]
    coordinates: list[Labels] = []

    def make(*row: Any) -> _native.Problem:
        problem, names = _with_coordinates(*row)
        coordinates.append(names)
        return problem

    batch = _solve_batch(make, rows, labels, (reg, reg_type, unbalanced, unbalanced_type, scale_cost), options)
    for result, names in zip(batch, coordinates, strict=True):
        result.lazy_plan._coordinates = names
    return batch


def of_points(
    X_a: ArrayLike, X_b: ArrayLike, a: ArrayLike | None, b: ArrayLike | None, metric: str, grid: bool = False
) -> _native.Problem:
    """Builds the transport problem between two clouds, or images if `grid`, before `reg` and the penalties are set."""
    return _with_coordinates(X_a, X_b, a, b, metric, grid)[0]


def _with_coordinates(
    X_a: ArrayLike, X_b: ArrayLike, a: ArrayLike | None, b: ArrayLike | None, metric: str, grid: bool = False
) -> tuple[_native.Problem, Labels]:
    """Builds the transport problem between two clouds or images, and returns it with X_a's column names, if any."""
    if grid:
        X_a, X_b = _inputs.rescale_half_precision(
            _align.in_common_coordinates([X_a, X_b], must_be_grids=True), ("X_a", "X_b")
        )
    X_a, X_b, a, b = _align.clouds(X_a, X_b, a, b)
    a, b = _inputs.rescale_half_precision([a, b])
    measures = _inputs.measure("X_a", X_a, a, grid), _inputs.measure("X_b", X_b, b, grid)
    return _native.Problem(*measures, metric), _labels.of_matrix(X_a)[1]


def of_costs(M: ArrayLike, a: ArrayLike | None, b: ArrayLike | None) -> _native.Problem:
    """Builds the transport problem on the cost matrix `M`, before `reg` and the penalties are set."""
    a, b = _align.rows("a", a, _align.row_labels(M)), _align.rows("b", b, _align.column_names(M))
    costs, (a, b) = (
        _inputs.costs("M", M, keep_f32=True),
        _inputs.rescale_half_precision([_inputs.weights_or_default(M, a), b]),
    )
    return _native.Problem.from_costs(costs, _inputs.vector("a", a, len(costs)), _inputs.vector("b", b, costs.shape[1]))


def _zipped(*batches: Iterable[ArrayLike] | None) -> list[tuple[Any, ...]]:
    """Returns a tuple of arguments for each problem of a batch. An argument that is None is None in every tuple."""
    lists = [None if batch is None else list(batch) for batch in batches]
    if len(lengths := {len(batch) for batch in lists if batch is not None}) != 1:
        raise ValueError(
            f"batch: its arguments must be of one length, not {sorted(lengths)}; give each an item per problem"
        )
    return [tuple(None if batch is None else batch[k] for batch in lists) for k in range(lengths.pop())]


def wants_entropy(reg_type: str) -> bool:
    """Returns True if `reg_type` is "entropy" and False if it is "KL", in any letter case. Raises otherwise."""
    if str(reg_type).lower() not in ("kl", "entropy"):
        raise ValueError(f'reg_type: must be "KL" or "entropy", not {reg_type!r}')
    return reg_type.lower() == "entropy"


def entropy_minus_kl(marginals: tuple[Array, Array]) -> float:
    """Returns `sum(plan log plan) - KL(plan | outer(a, b))` for a balanced plan with the `marginals` a and b."""
    mass = float(marginals[0].sum())
    return mass - mass**2 + sum(float(p[p > 0] @ np.log(p[p > 0])) for p in marginals)


def _with_entropy(result: OTResult, weights: tuple[Array, Array]) -> OTResult:
    """Converts a balanced result's value and bounds from the KL regulariser to `sum(plan log plan)`.

    The two differ by a constant, which is computed from the `weights` because the result's marginals only approximate
    them.
    """
    constant, (lower, upper) = result.reg * entropy_minus_kl(weights), result.value_bounds or (-np.inf, np.inf)
    return replace(result, value=result.value + constant, value_bounds=(lower + constant, upper + constant))


def _solve(
    problem: _native.Problem,
    labels: tuple[Labels, Labels],
    terms: StrengthArguments,
    potentials: tuple[ArrayLike, ArrayLike] | None,
    options: Options,
) -> OTResult:
    """Solves one transport problem, and warns of non-convergence or of lost mass.

    `labels` name the points of each side. `terms` are the user's `reg`, `reg_type`, `unbalanced`, `unbalanced_type` and
    `scale_cost`. `potentials` is a warm start, or None.
    """
    reg, reg_type, unbalanced, kind, scale_cost = terms
    solver, penalties = _solver.solver(options), _inputs.penalties(_align.strengths(unbalanced, labels), kind)
    entropy, is_balanced = wants_entropy(reg_type), _inputs.is_balanced(penalties)
    start = None
    if potentials is not None:
        start = _inputs.vector("potentials_init", _align.rows("potentials_init", potentials[1], labels[1]), 0)
    problem, unit = _inputs.penalised(problem, reg, penalties, scale_cost, entropy and not is_balanced)
    solved = solver.solve(problem, start)
    _solver.finish(solver)
    result = OTResult._of(solved, problem, solver, labels)
    if entropy and is_balanced:
        result = _with_entropy(result, problem.weights)
    result._warn()
    warn_of_lost_mass(solved.rho_to_keep_mass(), unit)
    return result


def _solve_batch(
    make: Any,
    rows: list[tuple[Any, ...]],
    labels: list[tuple[Labels, Labels]],
    terms: StrengthArguments,
    options: Options,
) -> BatchResult:
    """Builds a problem with `make(*row)` for each of `rows`, and solves all with one `reg` and `unbalanced`."""
    reg, reg_type, unbalanced, kind, scale_cost = terms
    solver, penalties = _solver.solver(options), _inputs.penalties(unbalanced, kind)
    entropy, is_balanced, problems = wants_entropy(reg_type), _inputs.is_balanced(penalties), []
    for index, row in enumerate(rows):
        try:
            row_penalties = penalties
            if isinstance(unbalanced, tuple | list) and any(map(_labels.is_labelled, unbalanced)):
                row_penalties = _inputs.penalties(_align.strengths(unbalanced, labels[index]), kind)
            problems.append(_inputs.penalised(make(*row), reg, row_penalties, scale_cost, entropy and not is_balanced))
        except ValueError as error:
            raise ValueError(f"problem {index}: {error}") from None
    _, results = solve_all([problem for problem, _ in problems], [unit for _, unit in problems], labels, solver)
    if entropy and is_balanced:
        results = [
            _with_entropy(result, problem.weights) for result, (problem, _) in zip(results, problems, strict=True)
        ]
    return BatchResult(tuple(results), total_work([result.work for result in results]))


def solve_all(
    problems: list[_native.Problem], units: list[float], labels: list[tuple[Labels, Labels]], solver: _native.Solver
) -> tuple[list[_native.Solved], list[OTResult]]:
    """Solves a batch, and returns each solution both as the Rust solver's object and as an `OTResult`.

    It warns at most once of non-convergence and once of lost mass. The second warning suggests a rho for problem k as a
    multiple of `units[k]`, the cost scale that the user's `scale_cost` set.
    """
    batch = solver.solve_batch(problems)
    _solver.finish(solver)
    results = [
        OTResult._of(solution, problem, solver, names)
        for solution, problem, names in zip(batch, problems, labels, strict=True)
    ]
    warn_of_batch(results, [solved.rho_to_keep_mass() for solved in batch], units)
    return batch, results

"""Transport, with a cost matrix or between points, alone or in batches."""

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

# reg, reg_type, unbalanced, unbalanced_type and scale_cost.
Terms = tuple[float | None, str, Unbalanced, str, str | float | None]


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
    """Minimises <M, plan> + reg KL(plan | a b) + the penalties of the plan's marginals.

    Args:
        M: The costs, a row per point of a. inf forbids a pair, and so does a constant that dwarfs the rest.
        a, b: Weights, used as given. By default 1/n each.
        reg: The entropic strength, by default 1% of what a good plan saves, which is about the mean cost within a
            cloud. At 0 the solve is exact and the plan sparse.
        reg_type: "KL", or "entropy" against the counting measure: sum plan (log plan - 1). In a balanced problem
            that changes only a constant, and the value has POT's sum plan log plan.
        unbalanced: The penalties' strength, or a pair for a and b. None or inf is balanced, and 0 is free. In a
            pair, a side may have a strength per point. Text names a penalty in full, as in "range:0.5:2".
        unbalanced_type: "KL", "TV", "berg" or "hellinger". Under "partial", `unbalanced` is the mass to move, by
            default all of the lighter side's. "semirelaxed" leaves b free.
        potentials_init: The `potentials` of an earlier result, to start from.
        scale_cost: "mean", "median" or "max" takes `reg` and `unbalanced` as multiples of that cost, and a number as
            multiples of itself. The result stays in the cost's units.
        tol: `help(ferrot)` has this option and those after it.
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
    """As `solve`, between points, with no cost matrix.

    Args:
        X_a, X_b: A point per row, or what `read` gives. Data frames are paired by their columns' names, and
            weights that have labels are matched to their rows.
        metric: "sqeuclidean", "euclidean", "cityblock", "cosine", "power:P" or "wfr:DELTA".
        lazy: Taken for POT's sake. A result always has both `lazy_plan` and `plan`.
        grid: X_a and X_b are images or volumes of weights, whose longest side runs from 0 to 1.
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
    """`solve` for each matrix of a 3-D array or of a list, of any sizes, in one call."""
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    rows = _zipped(M, a, b)
    if any(np.ndim(row[0]) != 2 for row in rows):
        raise ValueError("M: a batch is a 3-D array, or a list of matrices")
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
    """`solve_sample` for each pair of clouds, of any sizes, in one call."""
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
    return _with_coordinates(X_a, X_b, a, b, metric, grid)[0]


def _with_coordinates(
    X_a: ArrayLike, X_b: ArrayLike, a: ArrayLike | None, b: ArrayLike | None, metric: str, grid: bool = False
) -> tuple[_native.Problem, Labels]:
    """The problem, and the names of the columns that it takes."""
    if grid:
        X_a, X_b = _inputs.evened(_align.in_one_frame([X_a, X_b], must_be_grids=True), ("X_a", "X_b"))
    X_a, X_b, a, b = _align.clouds(X_a, X_b, a, b)
    a, b = _inputs.evened([a, b])
    measures = _inputs.measure("X_a", X_a, a, grid), _inputs.measure("X_b", X_b, b, grid)
    return _native.Problem(*measures, metric), _labels.of_matrix(X_a)[1]


def of_costs(M: ArrayLike, a: ArrayLike | None, b: ArrayLike | None) -> _native.Problem:
    a, b = _align.rows("a", a, _align.row_labels(M)), _align.rows("b", b, _align.column_names(M))
    costs, (a, b) = _inputs.costs("M", M, keep_f32=True), _inputs.evened([_inputs.own_weights(M, a), b])
    return _native.Problem.from_costs(costs, _inputs.vector("a", a, len(costs)), _inputs.vector("b", b, costs.shape[1]))


def _zipped(*batches: Iterable[ArrayLike] | None) -> list[tuple[Any, ...]]:
    lists = [None if batch is None else list(batch) for batch in batches]
    if len(lengths := {len(batch) for batch in lists if batch is not None}) != 1:
        raise ValueError(f"batch: its arguments must be of one length, not {sorted(lengths)}")
    return [tuple(None if batch is None else batch[k] for batch in lists) for k in range(lengths.pop())]


def wants_entropy(reg_type: str) -> bool:
    if str(reg_type).lower() not in ("kl", "entropy"):
        raise ValueError(f'reg_type: must be "KL" or "entropy", not {reg_type!r}')
    return reg_type.lower() == "entropy"


def entropy_less_kl(marginals: tuple[Array, Array]) -> float:
    """sum(plan log plan) - KL(plan | a b), for a balanced plan."""
    mass = float(marginals[0].sum())
    return mass - mass**2 + sum(float(p[p > 0] @ np.log(p[p > 0])) for p in marginals)


def _with_entropy(result: OTResult, weights: tuple[Array, Array]) -> OTResult:
    """Turns a balanced problem's KL into the entropy. The weights are exact where the marginals are not."""
    constant, (lower, upper) = result.reg * entropy_less_kl(weights), result.value_bounds or (-np.inf, np.inf)
    return replace(result, value=result.value + constant, value_bounds=(lower + constant, upper + constant))


def _solve(
    problem: _native.Problem,
    labels: tuple[Labels, Labels],
    terms: Terms,
    potentials: tuple[ArrayLike, ArrayLike] | None,
    options: Options,
) -> OTResult:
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
    make: Any, rows: list[tuple[Any, ...]], labels: list[tuple[Labels, Labels]], terms: Terms, options: Options
) -> BatchResult:
    reg, reg_type, unbalanced, kind, scale_cost = terms
    solver, penalties = _solver.solver(options), _inputs.penalties(unbalanced, kind)
    entropy, is_balanced, problems = wants_entropy(reg_type), _inputs.is_balanced(penalties), []
    for index, row in enumerate(rows):
        try:
            own = penalties
            if isinstance(unbalanced, tuple | list) and any(map(_labels.is_labelled, unbalanced)):
                own = _inputs.penalties(_align.strengths(unbalanced, labels[index]), kind)
            problems.append(_inputs.penalised(make(*row), reg, own, scale_cost, entropy and not is_balanced))
        except ValueError as error:
            raise ValueError(f"problem {index}: {error}") from None
    _, results = solve_all([problem for problem, _ in problems], [unit for _, unit in problems], labels, solver)
    if entropy and is_balanced:
        results = [_with_entropy(own, problem.weights) for own, (problem, _) in zip(results, problems, strict=True)]
    return BatchResult(tuple(results), total_work([result.work for result in results]))


def solve_all(
    problems: list[_native.Problem], units: list[float], labels: list[tuple[Labels, Labels]], solver: _native.Solver
) -> tuple[list[_native.Solved], list[OTResult]]:
    """Solves a batch, with one warning of each kind. Each problem's strengths were given as multiples of its unit."""
    batch = solver.solve_batch(problems)
    _solver.finish(solver)
    results = [
        OTResult._of(own, problem, solver, names) for own, problem, names in zip(batch, problems, labels, strict=True)
    ]
    warn_of_batch(results, [solved.rho_to_keep_mass() for solved in batch], units)
    return batch, results

"""Gromov-Wasserstein. POT's `reg` and `unbalanced` are twice the library's epsilon and rho."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _align, _inputs, _labels, _native, _solver
from ._inputs import Array, Unbalanced
from ._results import Ending, LossResult, OTResult, warn_of_lost_mass
from ._solver import Callback, Options
from ._transport import entropy_less_kl, wants_entropy
from ._work import Work, with_work


def solve_gromov(
    Ca: ArrayLike,
    Cb: ArrayLike,
    M: ArrayLike | None = None,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    features: tuple[ArrayLike, ArrayLike] | None = None,
    alpha: float = 0.5,
    reg: float | None = None,
    reg_type: str = "KL",
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    plan_init: ArrayLike | str = "auto",
    exponent: float = 2.0,
    loss: str = "L2",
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
    """Finds a stationary plan of sum |Ca[i, k] - Cb[j, l]|^exponent plan[i, j] plan[k, l], with entropy.

    Args:
        Ca, Cb: The distances within each space. They may be asymmetric.
        M: Feature costs to fuse in. The distortion then has the share `alpha`, and <M, plan> the rest.
        features: In place of M, a pair of tables with a row per point, whose squared distances are the costs.
        a, b: Weights, used as given. By default 1/n each.
        reg: The entropic strength, by default 2% of the product plan's cost. At 0 the solve is by conditional
            gradient, and the problem must be balanced, partial or semi-relaxed.
        reg_type: "KL", or for a balanced problem "entropy", which changes only a constant in the value.
        unbalanced: As in `solve`, with `unbalanced_type` "KL", "berg", "partial" or "semirelaxed".
        plan_init: "auto" for the best of three starts, "product" as in POT, "lower-bound", or a plan.
        loss: "KL" compares the entries x of Ca and y of Cb by x log(x / y) - x + y.
        method: "plain" is the paper's Algorithm 2. `help(ferrot)` has the other options, from `tol` on.
    """
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    if str(loss).lower() not in ("l2", "kl"):
        raise ValueError(f'loss: must be "L2" or "KL", not {loss!r}')
    sides = spaces(Ca, Cb, a, b, "precomputed", ("Ca", "Cb"))
    terms, mismatch = (reg, reg_type, unbalanced, unbalanced_type), (exponent, loss.lower() == "kl")
    return _solve(sides, (Ca, Cb), (M, features), alpha, mismatch, terms, plan_init, options)


def solve_gromov_sample(
    X_a: ArrayLike,
    X_b: ArrayLike,
    M: ArrayLike | None = None,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: str = "sqeuclidean",
    *,
    features: tuple[ArrayLike, ArrayLike] | None = None,
    alpha: float = 0.5,
    reg: float | None = None,
    reg_type: str = "KL",
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    plan_init: ArrayLike | str = "auto",
    exponent: float = 2.0,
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
    """As `solve_gromov`, between clouds of any two dimensions.

    Args:
        metric: "sqeuclidean", "euclidean", "knn:K" for hop counts, or "graph" for shortest paths, where X_a and X_b
            are square matrices, sparse or not, of the edges' lengths, with 0 for no edge. Past 4,096 points a side,
            all but the first may be approximated, by the result's `distance_error` and `value_error`.
    """
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    _solver.check_pot_hints(pot_hints)
    sides, terms = spaces(X_a, X_b, a, b, metric), (reg, reg_type, unbalanced, unbalanced_type)
    return _solve(sides, (X_a, X_b), (M, features), alpha, (exponent, False), terms, plan_init, options)


def gromov_loss(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float | None = None,
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    debiased: bool = True,
    gradients: bool = False,
    plan_init: ArrayLike | str = "auto",
    exponent: float = 2.0,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> LossResult:
    """The `value` of `solve_gromov_sample`, less half of each cloud's against itself if it is `debiased`.

    Args:
        metric: As in `solve_gromov_sample`, or "precomputed" if X_a and X_b are matrices of distances.
        reg: inf gives the limit of a balanced problem, whose plan is the product of the weights. That takes up to
            1,024 points a side, and its gradients are in the points alone.
        gradients: Gives them in the points and the weights of both sides. Under "precomputed", "graph" and "knn:K",
            `grad_points` are in the distances.
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    solver, penalties = _solver.gromov_solver(options), _inputs.penalties(unbalanced, unbalanced_type, 0.5)
    epsilon = None if reg is None or reg == math.inf else reg / 2
    problem = _native.GromovProblem(*spaces(X_a, X_b, a, b, metric), (exponent, False), None, epsilon, penalties)
    if reg == math.inf:
        if not _inputs.is_balanced(penalties):
            raise ValueError("unbalanced: a reg of inf is for balanced problems")
        return _limit(problem, solver, debiased, gradients)
    report = solver.gromov_loss(problem, _start(plan_init, (X_a, X_b)), debiased, gradients)
    rho = report.pop("rho_to_keep_mass")
    result = LossResult(**{**with_work(report), "reg": 2 * report["reg"]}, backend=_solver.finish(solver))
    _warn(result, rho)
    return result


def _warn(result: Ending, rho_to_keep_mass: float | None) -> None:
    """Warns if the solve did not converge, or else if its plan has lost nearly all its mass."""
    result._warn()
    if result.status != "collapsed":
        warn_of_lost_mass(rho_to_keep_mass, unit=0.5)


def _limit(problem: _native.GromovProblem, solver: _native.Solver, debiased: bool, gradients: bool) -> LossResult:
    value, found, account = solver.gromov_limit(problem, debiased)
    if gradients and len(found) != 2:
        raise ValueError('gradients: at a reg of inf they need the metric "euclidean" or "sqeuclidean"')
    ending: dict[str, Any] = {"status": "converged", "n_iter": 0, "residual": 0.0, "backend": _solver.finish(solver)}
    grad_points = (found[0], found[1]) if gradients else None
    return LossResult(**ending, value=value, reg=math.inf, grad_points=grad_points, work=Work._of(account))


def gromov_lower_bound(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: str = "sqeuclidean",
    *,
    bound: str = "local-histograms",
    exponent: float = 2.0,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> float:
    """A number that no balanced plan's distortion is under.

    Args:
        metric: As in `gromov_loss`.
        bound: "local-histograms", the tightest, or the quicker "eccentricities" and "global-histogram".
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    problem = _native.GromovProblem(*spaces(X_a, X_b, a, b, metric), (exponent, False), None, None, _inputs.BALANCED)
    solver = _solver.outer_solver("a lower bound", options)
    value = solver.gromov_lower_bound(problem, bound)
    _solver.finish(solver)
    return value


def mesh_distances(vertices: ArrayLike, faces: ArrayLike) -> Array:
    """The geodesic distance between each two vertices of a mesh, across its faces, for `solve_gromov`.

    Args:
        vertices: A point per row, up to 10,000.
        faces: A triangle per row, as three rows of `vertices`, counted from 0.
    """
    corners = _inputs.table("faces", faces)
    if corners.shape[1] != 3 or not np.all((corners >= 0) & (corners < 2**53) & (corners == np.floor(corners))):
        raise ValueError("faces: must have three whole numbers in each row, none of them negative")
    measure = _inputs.measure("vertices", vertices, None)
    return _native.Space.from_mesh(measure, corners.astype(np.int64).tolist()).distances()


def spaces(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None,
    b: ArrayLike | None,
    metric: str,
    names: tuple[str, str] = ("X_a", "X_b"),
) -> tuple[_native.Space, _native.Space]:
    a, b = _inputs.evened([_align.rows("a", a, _align.row_labels(X_a)), _align.rows("b", b, _align.row_labels(X_b))])
    return _space(names[0], X_a, a, metric), _space(names[1], X_b, b, metric)


def _space(name: str, values: Any, weights: ArrayLike | None, metric: str) -> _native.Space:
    if metric in ("precomputed", "graph"):
        values, weights = _align.square(name, values), _inputs.own_weights(values, weights)
    if metric == "precomputed":
        table = _inputs.costs(name, values)
        return _native.Space.from_distances(table, _inputs.vector(name[-1], weights, len(table)))
    if metric != "graph":
        return _native.Space(_inputs.measure(name, _align.in_one_frame([values])[0], weights), metric)
    edges = values.tocsr() if hasattr(values, "tocsr") else _inputs.table(name, values)
    masses = _inputs.vector(name[-1], weights, edges.shape[0])
    if edges.shape != (len(masses),) * 2:
        raise ValueError(f"{name}: a graph is a square matrix with a row for each weight, not of shape {edges.shape}")
    ends = [np.asarray(own, np.int64) for own in edges.nonzero()]
    lengths = _inputs.numbers(name, edges[ends[0], ends[1]]).ravel() if len(ends[0]) else np.zeros(0)
    return _native.Space.from_graph(ends, lengths, masses)


def _fused(
    M: ArrayLike | None, features: tuple[ArrayLike, ArrayLike] | None, given: tuple[Any, Any]
) -> Array | tuple[Array, Array] | None:
    """`given` is the two spaces as the user gave them, with any labels."""
    labels = [_align.row_labels(side) for side in given]
    if features is None:
        return None if M is None else _inputs.costs("M", _align.matrix("M", M, labels))
    if M is not None:
        raise ValueError("features: give them or M, not both")
    if not isinstance(features, tuple | list) or len(features) != 2:
        raise ValueError("features: must be a pair of tables, one for each side")
    names = ("features of a", "features of b")
    tables = _align.columns(names, [_align.rows(*own) for own in zip(names, features, labels, strict=True)])
    return _inputs.table("features", tables[0]), _inputs.table("features", tables[1])


def _start(start: ArrayLike | str | None, given: tuple[Any, Any]) -> tuple[str, Array | None]:
    if start is None or isinstance(start, str):
        return start or "auto", None
    return "auto", _inputs.table("plan_init", _align.matrix("plan_init", start, [*map(_align.row_labels, given)]))


def _solve(
    sides: tuple[_native.Space, _native.Space],
    given: tuple[Any, Any],
    fusion: tuple[ArrayLike | None, tuple[ArrayLike, ArrayLike] | None],
    alpha: float,
    mismatch: tuple[float, bool],
    terms: tuple[float | None, str, Unbalanced, str],
    start: ArrayLike | str | None,
    options: Options,
) -> OTResult:
    """`fusion` is M and the features. `mismatch` is the exponent, and whether the KL loss takes its place."""
    fused, labels = _fused(*fusion, given), (_labels.of_rows(given[0]), _labels.of_rows(given[1]))
    reg, reg_type, unbalanced, kind = terms
    solver, penalties = _solver.gromov_solver(options), _inputs.penalties(unbalanced, kind, 0.5)
    if fused is None and alpha not in (0.5, 1):
        _inputs.warn("alpha: has no effect without the feature costs M, or features")
    entropy, share = wants_entropy(reg_type) and reg != 0, 1.0 if fused is None else alpha
    if entropy and not _inputs.is_balanced(penalties):
        raise ValueError('reg_type: Gromov-Wasserstein takes "entropy" only for a balanced problem')
    features, epsilon = None if fused is None else (fused, alpha), None if reg is None else reg / 2
    problem = _native.GromovProblem(*sides, mismatch, features, epsilon, penalties)
    solved = solver.gromov(problem, *_start(start, given))
    _solver.finish(solver)
    found = OTResult._of(solved, None, solver, labels)
    _warn(found, solved.rho_to_keep_mass())
    if entropy and abs(found.mass - 1) > 1e-5:
        raise ValueError('reg_type: "entropy" needs weights that add up to 1')
    return replace(
        found,
        reg=2 * found.reg,
        value=found.value + (2 * found.reg * entropy_less_kl(found.marginals) if entropy else 0),
        value_linear=(1 - share) * found.value_linear,
        value_quad=share * (found.value_quad or 0),
    )

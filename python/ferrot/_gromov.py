"""The public functions for Gromov-Wasserstein, which matches two spaces by the distances within each.

`reg` and `unbalanced` follow POT's convention, so they are twice the Rust library's epsilon and rho. This module halves
them on the way in, and doubles `reg` in results.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _align, _inputs, _labels, _native, _solver
from ._inputs import Array, Unbalanced
from ._results import Ending, LossResult, OTResult, warn_of_lost_mass
from ._solver import Callback, Options
from ._transport import entropy_minus_kl, wants_entropy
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
    """Solves Gromov-Wasserstein between two spaces, each given by its matrix of distances.

    The objective is the distortion below, plus the entropic term and the marginal penalties. It is not convex, so the
    plan is a stationary point that depends on `plan_init`.

        sum over i, j, k, l of |Ca[i, k] - Cb[j, l]|^exponent plan[i, j] plan[k, l]

    Args:
        Ca, Cb: The square matrices of distances within each space. They may be asymmetric.
        M: The costs between the two sides' features, for fused Gromov-Wasserstein.
        a, b: The weights of the points. They are not normalised. The default is 1/n each.
        features: In place of `M`, a pair of tables with a row per point, whose squared distances are the feature costs.
        alpha: In a fused problem, the weight of the distortion. <M, plan> has the weight 1 - alpha.
        reg: The strength of the entropic regularisation. None selects 2% of the product plan's cost. At 0 the solver is
            conditional gradient (Frank-Wolfe), and the problem must be balanced, partial or semi-relaxed.
        reg_type: "KL", or for a balanced problem of mass 1 "entropy", which changes only a constant in the value.
        unbalanced, unbalanced_type: The marginal penalties, as in `solve`. None is balanced. The type must be "KL",
            "berg", "partial" or "semirelaxed". A number is POT's strength, which is twice the rho in a string such as
            "kl:0.5".
        plan_init: The initial plan: "product" for outer(a, b) as in POT, "lower-bound" for the plan that matches the
            points' histograms of distances, "auto" for the best result from three starts, or a matrix.
        exponent: The power to which differences of distances are raised.
        loss: "L2" for the formula above, or "KL" to compare an entry x of Ca and y of Cb by x log(x / y) - x + y.
        method: "auto", or "plain" for the unaccelerated Algorithm 2 of Séjourné, Peyré and Vialard, "Unbalanced Optimal
            Transport, from Theory to Numerics".
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the other solver options.

    Returns:
        An `OTResult`, whose `value_quad` is the distortion's part of the value.

    >>> import ferrot
    >>> Ca = [[0, 1, 3], [1, 0, 2], [3, 2, 0]]
    >>> Cb = [[0, 2, 3], [2, 0, 1], [3, 1, 0]]  # The same three points, in reverse order.
    >>> ferrot.solve_gromov(Ca, Cb, reg=0).plan.argmax(axis=1).tolist()
    [2, 1, 0]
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
    """Solves Gromov-Wasserstein between two point clouds, which may differ in dimension, or between two graphs.

    The objective is that of `solve_gromov`, with the distances within each space given by `metric`.

    Args:
        X_a, X_b: The points, one per row. Under "graph", square matrices (dense or sparse) of edge lengths, with 0 for
            no edge.
        metric: "sqeuclidean", "euclidean", "knn:K" for hop counts in the graph of K nearest neighbours, or "graph" for
            shortest paths. Above 4,096 points a side, all but "sqeuclidean" may be approximated, and the result's
            `distance_error` and `value_error` then estimate the error.
        M, features, alpha: The feature costs or tables of a fused problem, and the weight of its distortion.
        a, b, reg, reg_type, unbalanced, unbalanced_type, plan_init, exponent: See `solve_gromov`. By default the
            weights are uniform, the problem is balanced, and the entropic strength `reg` is chosen from the data.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        An `OTResult`, whose `value_quad` is the distortion's part of the value.

    >>> import ferrot
    >>> on_line, in_plane = [[0.0], [1.0], [3.0]], [[5.0, 3.0], [5.0, 0.0], [5.0, 1.0]]
    >>> ferrot.solve_gromov_sample(on_line, in_plane, reg=0).plan.argmax(axis=1).tolist()
    [1, 2, 0]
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
    """Computes the Gromov-Wasserstein value or divergence between two spaces, and optionally its gradients.

    Args:
        X_a, X_b: The points, one per row, or under "precomputed" the matrices of distances.
        metric: "precomputed", or any metric of `solve_gromov_sample`.
        reg: The entropic strength, as in `solve_gromov`. None chooses it from the data. For a balanced problem, inf
            gives the limit in which the plan is the product of the weights. That limit takes up to 1,024 points a side,
            and has gradients only with respect to the points.
        debiased: If False, the loss is the `value` of `solve_gromov_sample`. If True, half of each space's value
            against itself is subtracted, so that the loss from a space to itself is 0.
        gradients: If True, the result has `grad_points` and `grad_weights` for both sides. Under "precomputed", "graph"
            and "knn:K", `grad_points` are with respect to the matrices of distances.
        a, b, unbalanced, unbalanced_type, plan_init, exponent: See `solve_gromov`. By default the weights are uniform
            and the problem is balanced.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `LossResult`.

    >>> import ferrot
    >>> loss = ferrot.gromov_loss([[0.0], [1.0]], [[0.0], [3.0]], metric="euclidean", reg=0)
    >>> round(loss.value, 3)  # Half of the pairs have their distance changed from 1 to 3.
    2.0
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    solver, penalties = _solver.gromov_solver(options), _inputs.penalties(unbalanced, unbalanced_type, 0.5)
    epsilon = None if reg is None or reg == math.inf else reg / 2
    problem = _native.GromovProblem(*spaces(X_a, X_b, a, b, metric), (exponent, False), None, epsilon, penalties)
    if reg == math.inf:
        if not _inputs.is_balanced(penalties):
            raise ValueError(
                "unbalanced: a reg of inf is for balanced problems; leave unbalanced out, or give a finite reg"
            )
        return _limit(problem, solver, debiased, gradients)
    report = solver.gromov_loss(problem, _start(plan_init, (X_a, X_b)), debiased, gradients)
    rho = report.pop("rho_to_keep_mass")
    result = LossResult(**{**with_work(report), "reg": 2 * report["reg"]}, backend=_solver.finish(solver))
    _warn(result, rho)
    return result


def _warn(result: Ending, rho_to_keep_mass: float | None) -> None:
    """Warns if a Gromov-Wasserstein solve did not converge, and if its plan has lost nearly all its mass.

    `rho_to_keep_mass` is the penalty strength that the second warning suggests, or None for no warning. That warning is
    also left out for the status "collapsed", whose own warning covers it.
    """
    result._warn()
    if result.status != "collapsed":
        warn_of_lost_mass(rho_to_keep_mass, unit=0.5)


def _limit(problem: _native.GromovProblem, solver: _native.Solver, debiased: bool, gradients: bool) -> LossResult:
    """Returns the Gromov-Wasserstein loss at `reg=inf`, which needs no iterations as the plan is the product plan."""
    value, point_gradients, account = solver.gromov_limit(problem, debiased)
    if gradients and len(point_gradients) != 2:
        raise ValueError('gradients: at a reg of inf they need the metric "euclidean" or "sqeuclidean"')
    ending: dict[str, Any] = {"status": "converged", "n_iter": 0, "residual": 0.0, "backend": _solver.finish(solver)}
    grad_points = (point_gradients[0], point_gradients[1]) if gradients else None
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
    """Computes one of Mémoli's lower bounds on the Gromov-Wasserstein distortion of any balanced plan.

    Args:
        X_a, X_b, metric: The two spaces, as points or as "precomputed" distances. See `gromov_loss`.
        a, b, exponent: The weights (by default 1/n each), and the power on differences of distances.
        bound: "local-histograms", the tightest, compares each point's distribution of distances. The faster
            "eccentricities" compares one average distance per point, and "global-histogram" the distribution of all
            distances in each space.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        The bound, as a float.

    >>> import ferrot
    >>> round(ferrot.gromov_lower_bound([[0.0], [1.0]], [[0.0], [3.0]], metric="euclidean"), 1)
    2.0
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    problem = _native.GromovProblem(*spaces(X_a, X_b, a, b, metric), (exponent, False), None, None, _inputs.BALANCED)
    solver = _solver.solver_without_methods("a lower bound", options)
    value = solver.gromov_lower_bound(problem, bound)
    _solver.finish(solver)
    return value


def mesh_distances(vertices: ArrayLike, faces: ArrayLike) -> Array:
    """Computes the geodesic distances between all vertices of a triangle mesh, by fast marching across its faces.

    Args:
        vertices: A point per row, up to 10,000.
        faces: A triangle per row, as three row indices into `vertices`, counted from 0.

    Returns:
        The square matrix of distances, which `solve_gromov` takes.

    >>> import ferrot
    >>> ferrot.mesh_distances([[0, 0, 0], [3, 0, 0], [0, 4, 0]], [[0, 1, 2]]).round(3).tolist()
    [[0.0, 3.0, 4.0], [3.0, 0.0, 5.0], [4.0, 5.0, 0.0]]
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
    """Builds each side's metric measure space for Gromov-Wasserstein. `names` name X_a and X_b in errors."""
    a, b = _inputs.rescale_half_precision(
        [_align.rows("a", a, _align.row_labels(X_a)), _align.rows("b", b, _align.row_labels(X_b))]
    )
    return _space(names[0], X_a, a, metric), _space(names[1], X_b, b, metric)


def _space(name: str, values: Any, weights: ArrayLike | None, metric: str) -> _native.Space:
    """Builds a metric measure space from `values`: distances under "precomputed", edges under "graph", else points."""
    if metric in ("precomputed", "graph"):
        values, weights = _align.square(name, values), _inputs.weights_or_default(values, weights)
    if metric == "precomputed":
        table = _inputs.costs(name, values)
        return _native.Space.from_distances(table, _inputs.vector(name[-1], weights, len(table)))
    if metric != "graph":
        return _native.Space(_inputs.measure(name, _align.in_common_coordinates([values])[0], weights), metric)
    edges = values.tocsr() if hasattr(values, "tocsr") else _inputs.table(name, values)
    masses = _inputs.vector(name[-1], weights, edges.shape[0])
    if edges.shape != (len(masses),) * 2:
        raise ValueError(f"{name}: a graph is a square matrix with a row for each weight, not of shape {edges.shape}")
    ends = [np.asarray(indices, np.int64) for indices in edges.nonzero()]
    lengths = _inputs.numbers(name, edges[ends[0], ends[1]]).ravel() if len(ends[0]) else np.zeros(0)
    return _native.Space.from_graph(ends, lengths, masses)


def _fused(
    M: ArrayLike | None, features: tuple[ArrayLike, ArrayLike] | None, given: tuple[Any, Any]
) -> Array | tuple[Array, Array] | None:
    """Returns the feature costs `M` or the two feature tables of fused Gromov-Wasserstein, or None if not fused.

    `given` is the two spaces as the user passed them. The result is reordered to follow their row labels.
    """
    labels = [_align.row_labels(side) for side in given]
    if features is None:
        return None if M is None else _inputs.costs("M", _align.matrix("M", M, labels))
    if M is not None:
        raise ValueError("features: give them or M, not both")
    if not isinstance(features, tuple | list) or len(features) != 2:
        raise ValueError("features: must be a pair of tables, one for each side")
    names = ("features of a", "features of b")
    tables = _align.columns(
        names, [_align.rows(*side_arguments) for side_arguments in zip(names, features, labels, strict=True)]
    )
    return _inputs.table("features", tables[0]), _inputs.table("features", tables[1])


def _start(start: ArrayLike | str | None, given: tuple[Any, Any]) -> tuple[str, Array | None]:
    """Converts Gromov-Wasserstein's `plan_init` to the name of an initialisation and an optional initial plan.

    A plan is reordered to follow the row labels of the two spaces `given`. A `start` of None means "auto".
    """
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
    """Solves a Gromov-Wasserstein problem, warns if needed, and returns the result in POT's conventions.

    Args:
        given: The two spaces as the user passed them, for their labels.
        fusion: The user's `M` and `features`.
        mismatch: The exponent on differences of distances, and whether to compare distances by KL instead.
        terms: The user's `reg`, `reg_type`, `unbalanced` and `unbalanced_type`.
        start: The user's `plan_init`.
    """
    fused, labels = _fused(*fusion, given), (_labels.of_rows(given[0]), _labels.of_rows(given[1]))
    reg, reg_type, unbalanced, kind = terms
    solver, penalties = _solver.gromov_solver(options), _inputs.penalties(unbalanced, kind, 0.5)
    if fused is None and alpha not in (0.5, 1):
        _inputs.warn("alpha: has no effect without the feature costs M, or features; give one, or leave alpha out")
    entropy, distortion_weight = wants_entropy(reg_type) and reg != 0, 1.0 if fused is None else alpha
    if entropy and not _inputs.is_balanced(penalties):
        raise ValueError('reg_type: Gromov-Wasserstein takes "entropy" only for a balanced problem; use "KL"')
    features, epsilon = None if fused is None else (fused, alpha), None if reg is None else reg / 2
    problem = _native.GromovProblem(*sides, mismatch, features, epsilon, penalties)
    solved = solver.gromov(problem, *_start(start, given))
    _solver.finish(solver)
    found = OTResult._of(solved, None, solver, labels)
    _warn(found, solved.rho_to_keep_mass())
    if entropy and abs(found.mass - 1) > 1e-5:
        raise ValueError('reg_type: "entropy" needs weights that add up to 1; normalise them, or use "KL"')
    return replace(
        found,
        reg=2 * found.reg,
        value=found.value + (2 * found.reg * entropy_minus_kl(found.marginals) if entropy else 0),
        value_linear=(1 - distortion_weight) * found.value_linear,
        value_quad=distortion_weight * (found.value_quad or 0),
    )

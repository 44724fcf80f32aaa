"""Gromov-Wasserstein. POT's `reg` and `unbalanced` are twice the library's epsilon and rho."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _inputs, _native
from ._inputs import Array, Unbalanced
from ._results import LossResult, OTResult
from ._transport import entropy_less_kl, wants_entropy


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
    **options: Any,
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
        options: tol, max_iter, backend, precision, and method="plain" for the paper's Algorithm 2. See `help(ferrot)`.
    """
    spaces = [_of_distances("Ca", Ca, a), _of_distances("Cb", Cb, b)]
    terms = (reg, reg_type, unbalanced, unbalanced_type)
    return _solve(spaces, _fused(M, features), alpha, exponent, terms, plan_init, options)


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
    **options: Any,
) -> OTResult:
    """As `solve_gromov`, between clouds of any two dimensions.

    Args:
        metric: "sqeuclidean", "euclidean", or "knn:K" for hop counts. Past 4,096 points a side, the last two may be
            approximated, by the result's `distance_error` and `value_error`.
    """
    spaces = [_native.Space(_inputs.measure(*cloud), metric) for cloud in (("X_a", X_a, a), ("X_b", X_b, b))]
    terms = (reg, reg_type, unbalanced, unbalanced_type)
    return _solve(spaces, _fused(M, features), alpha, exponent, terms, plan_init, options)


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
    **options: Any,
) -> LossResult:
    """The `value` of `solve_gromov_sample`, less half of each cloud's against itself if it is `debiased`.

    Args:
        metric: As in `solve_gromov_sample`, or "precomputed" if X_a and X_b are matrices of distances.
        gradients: Gives them in the points and the weights of both sides. Under "precomputed" and "knn:K",
            `grad_points` are in the distances.
    """
    sides = (("X_a", X_a, a), ("X_b", X_b, b))
    if metric == "precomputed":
        spaces = [_of_distances(*side) for side in sides]
    else:
        spaces = [_native.Space(_inputs.measure(*side), metric) for side in sides]
    solver, penalties = _solver(options), _inputs.penalties(unbalanced, unbalanced_type, 0.5)
    problem = _native.GromovProblem(spaces[0], spaces[1], exponent, None, None if reg is None else reg / 2, penalties)
    report = solver.gromov_loss(problem, _start(plan_init), debiased, gradients)
    result = LossResult(**{**report, "reg": 2 * report["reg"]}, backend=_inputs.backend(solver))
    result._warn()
    return result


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


def _of_distances(name: str, distances: ArrayLike, weights: ArrayLike | None) -> _native.Space:
    table = _inputs.costs(name, distances)
    return _native.Space.from_distances(table, _inputs.vector(name[-1], weights, len(table)))


def _fused(M: ArrayLike | None, features: tuple[ArrayLike, ArrayLike] | None) -> Array | tuple[Array, Array] | None:
    if features is None:
        return None if M is None else _inputs.costs("M", M)
    if M is not None:
        raise ValueError("features: give them or M, not both")
    if not isinstance(features, tuple | list) or len(features) != 2:
        raise ValueError("features: must be a pair of tables, one for each side")
    return _inputs.table("features", features[0]), _inputs.table("features", _inputs.aligned(*features))


def _solver(options: dict[str, Any]) -> _native.Solver:
    return _inputs.outer_solver("Gromov-Wasserstein", options, 2_000, ("auto", "plain"))


def _start(start: ArrayLike | str | None) -> tuple[str, Array | None]:
    if start is None or isinstance(start, str):
        return start or "auto", None
    return "auto", _inputs.table("plan_init", start)


def _solve(
    spaces: list[_native.Space],
    fused: Array | tuple[Array, Array] | None,
    alpha: float,
    exponent: float,
    terms: tuple[float | None, str, Unbalanced, str],
    start: ArrayLike | str | None,
    options: dict[str, Any],
) -> OTResult:
    reg, reg_type, unbalanced, kind = terms
    solver, penalties = _solver(options), _inputs.penalties(unbalanced, kind, 0.5)
    if fused is None and alpha not in (0.5, 1):
        _inputs.warn("alpha: has no effect without the feature costs M, or features")
    entropy, share = wants_entropy(reg_type) and reg != 0, 1.0 if fused is None else alpha
    if entropy and not _inputs.is_balanced(penalties):
        raise ValueError('reg_type: Gromov-Wasserstein takes "entropy" only for a balanced problem')
    features, epsilon = None if fused is None else (fused, alpha), None if reg is None else reg / 2
    problem = _native.GromovProblem(spaces[0], spaces[1], exponent, features, epsilon, penalties)
    found = OTResult._of(solver.gromov(problem, *_start(start)), _inputs.backend(solver))
    found._warn()
    if entropy and abs(found.mass - 1) > 1e-5:
        raise ValueError('reg_type: "entropy" needs weights that add up to 1')
    return replace(
        found,
        reg=2 * found.reg,
        value=found.value + (2 * found.reg * entropy_less_kl(found.marginals) if entropy else 0),
        value_linear=(1 - share) * found.value_linear,
        value_quad=share * (found.value_quad or 0),
    )

"""Gromov-Wasserstein. POT's `reg` and `unbalanced` are twice the library's epsilon and rho."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from . import _inputs, _native
from ._inputs import Unbalanced
from ._results import OTResult
from ._transport import entropy_less_kl, wants_entropy


def solve_gromov(
    Ca: ArrayLike,
    Cb: ArrayLike,
    M: ArrayLike | None = None,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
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
        a, b: Weights, used as given. By default 1/n each.
        reg: The entropic strength, by default 2% of the product plan's cost.
        reg_type: "KL", or for a balanced problem "entropy", which changes only a constant in the value.
        unbalanced: As in `solve`, with `unbalanced_type` "KL" or "berg".
        plan_init: "auto" for the best of three starts, "product" as in POT, "lower-bound", or a plan.
        options: tol, max_iter, backend and precision. See `help(ferrot)`.
    """
    spaces = []
    for name, distances, weights in (("Ca", Ca, a), ("Cb", Cb, b)):
        table = _inputs.costs(name, distances)
        spaces.append(_native.Space.from_distances(table, _inputs.vector(name[1], weights, len(table))))
    return _solve(spaces, M, alpha, exponent, (reg, reg_type, unbalanced, unbalanced_type), plan_init, options)


def solve_gromov_sample(
    X_a: ArrayLike,
    X_b: ArrayLike,
    M: ArrayLike | None = None,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: str = "sqeuclidean",
    *,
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
        metric: "sqeuclidean", which takes linear memory, "euclidean", or "knn:K" for hop counts.
    """
    spaces = [_native.Space(_inputs.measure(*cloud), metric) for cloud in (("X_a", X_a, a), ("X_b", X_b, b))]
    return _solve(spaces, M, alpha, exponent, (reg, reg_type, unbalanced, unbalanced_type), plan_init, options)


def _solve(
    spaces: list[_native.Space],
    M: ArrayLike | None,
    alpha: float,
    exponent: float,
    terms: tuple[float | None, str, Unbalanced, str],
    start: ArrayLike | str | None,
    options: dict[str, Any],
) -> OTResult:
    reg, reg_type, unbalanced, kind = terms
    solver, penalties = (
        _inputs.outer_solver("Gromov-Wasserstein", options, 2_000),
        _inputs.penalties(unbalanced, kind, 0.5),
    )
    if M is None and alpha not in (0.5, 1):
        _inputs.warn("alpha: has no effect without the feature costs M")
    entropy, share = wants_entropy(reg_type, penalties), 1.0 if M is None else alpha
    problem = _native.GromovProblem(
        spaces[0], spaces[1], exponent, None if M is None else (_inputs.costs("M", M), alpha)
    )
    problem = problem.penalised(None if reg is None else reg / 2, *penalties)
    if start is None or isinstance(start, str):
        solved = solver.gromov(problem, start or "auto", None)
    else:
        solved = solver.gromov(problem, "auto", _inputs.table("plan_init", start))
    found = OTResult._of(solved, _inputs.backend(solver))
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

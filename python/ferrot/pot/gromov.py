"""Gromov-Wasserstein matching of two spaces given by their distance matrices, in place of `ot.gromov`.

The *distortion* of a plan T is sum_ijkl loss(C1[i, k], C2[j, l]) T[i, j] T[k, l], and a fused problem minimises alpha
times that plus (1 - alpha) <M, T>. The objective is not convex, so each function finds a stationary point, starting
from `G0` or else from the product of the weights.
"""

from typing import Any

from . import _missing
from ._conventions import choice, positive, with_log
from ._dispatch import serving
from ._matching import SEMIRELAXED, Matching, gromov_log, solve_fixed_mass, solve_partial, solve_proximal
from ._quadratic import Quadratic
from ._transport import Stopping, Terms

__all__ = [
    "entropic_fused_gromov_wasserstein",
    "entropic_fused_gromov_wasserstein2",
    "entropic_gromov_wasserstein",
    "entropic_gromov_wasserstein2",
    "entropic_partial_fused_gromov_wasserstein",
    "entropic_partial_fused_gromov_wasserstein2",
    "entropic_partial_gromov_wasserstein",
    "entropic_partial_gromov_wasserstein2",
    "entropic_semirelaxed_fused_gromov_wasserstein",
    "entropic_semirelaxed_fused_gromov_wasserstein2",
    "entropic_semirelaxed_gromov_wasserstein",
    "entropic_semirelaxed_gromov_wasserstein2",
    "fused_gromov_wasserstein",
    "fused_gromov_wasserstein2",
    "gromov_wasserstein",
    "gromov_wasserstein2",
    "partial_fused_gromov_wasserstein",
    "partial_fused_gromov_wasserstein2",
    "partial_gromov_wasserstein",
    "partial_gromov_wasserstein2",
    "semirelaxed_fused_gromov_wasserstein",
    "semirelaxed_fused_gromov_wasserstein2",
    "semirelaxed_gromov_wasserstein",
    "semirelaxed_gromov_wasserstein2",
]
__getattr__ = _missing.lookup("gromov")


def _plan(found: Matching, log: bool, *, is_exact: bool) -> Any:
    """Returns the Gromov-Wasserstein plan as the caller's array, or (plan, POT's log dictionary) if `log`.

    `is_exact` selects the log keys of POT's conditional gradient solvers, in place of its entropic ones.
    """
    return with_log(found.problem.library.out(found.plan), log, lambda: gromov_log(found, False, is_exact))


def _value(found: Matching, log: bool, *, is_exact: bool) -> Any:
    """Returns the Gromov-Wasserstein objective without its entropy, or (value, POT's log dictionary) if `log`.

    `is_exact` selects the log keys of POT's conditional gradient solvers, in place of its entropic ones.
    """
    return with_log(found.problem.library.out(found.value), log, lambda: gromov_log(found, True, is_exact))


def _entropic(problem: Quadratic, epsilon: float, solver: str, start: Any, stopping: Stopping) -> Matching:
    """Solves balanced Gromov-Wasserstein for POT's `entropic_*` functions.

    The `solver` "PGD" adds entropy of strength `epsilon`. "PPA" adds none, and takes proximal steps of size
    1 / epsilon.
    """
    if choice("solver", solver, ("pgd", "ppa")) == "ppa":
        return solve_proximal(problem, Terms(), positive(epsilon, "epsilon"), start, stopping)
    return solve_fixed_mass(problem, Terms(positive(epsilon, "epsilon")), start, stopping)


@serving("ot.gromov")
def gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    log: bool = False,
    armijo: bool = False,
    G0: Any = None,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    **kwargs: Any,
) -> Any:
    """Returns a Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose marginals are `p` and `q`, the plan T is a stationary point of

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    It is found by conditional gradient (Frank-Wolfe). With `log`, it returns (plan, log). `symmetric`, `armijo` and
    `tol_abs` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(), G0, stopping)
    return _plan(found, log, is_exact=True)


@serving("ot.gromov")
def gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    log: bool = False,
    armijo: bool = False,
    G0: Any = None,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    **kwargs: Any,
) -> Any:
    """Returns the Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    at the stationary plan T that `gromov_wasserstein` finds among those whose marginals are `p` and `q`. With `log`, it
    returns (value, log), and the log has the plan as "T". `symmetric`, `armijo` and `tol_abs` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(), G0, stopping)
    return _value(found, log, is_exact=True)


@serving("ot.gromov")
def fused_gromov_wasserstein(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    armijo: bool = False,
    G0: Any = None,
    log: bool = False,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    **kwargs: Any,
) -> Any:
    """Returns a fused Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose marginals are `p` and `q`, the plan T is a stationary point of

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    `M` has the feature costs between the two spaces. T is found by conditional gradient (Frank-Wolfe). With `log`, it
    returns (plan, log). `symmetric`, `armijo` and `tol_abs` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(), G0, stopping)
    return _plan(found, log, is_exact=True)


@serving("ot.gromov")
def fused_gromov_wasserstein2(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    armijo: bool = False,
    G0: Any = None,
    log: bool = False,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    **kwargs: Any,
) -> Any:
    """Returns the fused Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    at the stationary plan T that `fused_gromov_wasserstein` finds among those whose marginals are `p` and `q`. `M` has
    the feature costs between the two spaces. With `log`, it returns (value, log), and the log has the plan as "T".
    `symmetric`, `armijo` and `tol_abs` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(), G0, stopping)
    return _value(found, log, is_exact=True)


@serving("ot.gromov")
def entropic_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    epsilon: float = 0.1,
    symmetric: bool | None = None,
    G0: Any = None,
    max_iter: int = 1000,
    tol: float = 1e-09,
    solver: str = "PGD",
    warmstart: bool = False,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns an entropic Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose marginals are `p` and `q`, the plan T is a stationary point of

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + epsilon sum T log T

    With `solver="PPA"` the objective has no entropy, and 1 / epsilon is the step size of proximal steps. With `log`, it
    returns (plan, log). `symmetric` and `warmstart` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = _entropic(problem, epsilon, solver, G0, Stopping(tol, max_iter, verbose))
    return _plan(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    epsilon: float = 0.1,
    symmetric: bool | None = None,
    G0: Any = None,
    max_iter: int = 1000,
    tol: float = 1e-09,
    solver: str = "PGD",
    warmstart: bool = False,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns the entropic Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    at the stationary plan T that `entropic_gromov_wasserstein` finds among those whose marginals are `p` and `q`. The
    entropy is not part of the value. With `log`, it returns (value, log), and the log has the plan as "T". `symmetric`
    and `warmstart` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = _entropic(problem, epsilon, solver, G0, Stopping(tol, max_iter, verbose))
    return _value(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_fused_gromov_wasserstein(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    epsilon: float = 0.1,
    symmetric: bool | None = None,
    alpha: float = 0.5,
    G0: Any = None,
    max_iter: int = 1000,
    tol: float = 1e-09,
    solver: str = "PGD",
    warmstart: bool = False,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns an entropic fused Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose marginals are `p` and `q`, the plan T is a stationary point of

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T> + epsilon sum T log T

    `M` has the feature costs between the two spaces. With `solver="PPA"` the objective has no entropy, and 1 / epsilon
    is the step size of proximal steps. With `log`, it returns (plan, log). `symmetric` and `warmstart` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = _entropic(problem, epsilon, solver, G0, Stopping(tol, max_iter, verbose))
    return _plan(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_fused_gromov_wasserstein2(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    loss_fun: str = "square_loss",
    epsilon: float = 0.1,
    symmetric: bool | None = None,
    alpha: float = 0.5,
    G0: Any = None,
    max_iter: int = 1000,
    tol: float = 1e-09,
    solver: str = "PGD",
    warmstart: bool = False,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns the entropic fused Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    at the stationary plan T that `entropic_fused_gromov_wasserstein` finds among those whose marginals are `p` and `q`.
    The entropy is not part of the value. `M` has the feature costs between the two spaces. With `log`, it returns
    (value, log), and the log has the plan as "T". `symmetric` and `warmstart` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = _entropic(problem, epsilon, solver, G0, Stopping(tol, max_iter, verbose))
    return _value(found, log, is_exact=False)


@serving("ot.gromov")
def semirelaxed_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    log: bool = False,
    G0: Any = None,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    random_state: int = 0,
    **kwargs: Any,
) -> Any:
    """Returns a semi-relaxed Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose first marginal is `p` and whose second is free, the plan T is a stationary point of

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    It is found by conditional gradient (Frank-Wolfe). With `log`, it returns (plan, log). `symmetric`, `tol_abs` and
    `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
    return _plan(found, log, is_exact=True)


@serving("ot.gromov")
def semirelaxed_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    log: bool = False,
    G0: Any = None,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    random_state: int = 0,
    **kwargs: Any,
) -> Any:
    """Returns the semi-relaxed Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    at the stationary plan T that `semirelaxed_gromov_wasserstein` finds among those whose first marginal is `p` and
    whose second is free. With `log`, it returns (value, log), and the log has the plan as "T". `symmetric`, `tol_abs`
    and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
    return _value(found, log, is_exact=True)


@serving("ot.gromov")
def semirelaxed_fused_gromov_wasserstein(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    G0: Any = None,
    log: bool = False,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    random_state: int = 0,
    **kwargs: Any,
) -> Any:
    """Returns a semi-relaxed fused Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose first marginal is `p` and whose second is free, the plan T is a stationary point of

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    `M` has the feature costs between the two spaces. T is found by conditional gradient (Frank-Wolfe). With `log`, it
    returns (plan, log). `symmetric`, `tol_abs` and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
    return _plan(found, log, is_exact=True)


@serving("ot.gromov")
def semirelaxed_fused_gromov_wasserstein2(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    G0: Any = None,
    log: bool = False,
    max_iter: float = 1e4,
    tol_rel: float = 1e-09,
    tol_abs: float = 1e-09,
    random_state: int = 0,
    **kwargs: Any,
) -> Any:
    """Returns the semi-relaxed fused Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    at the stationary plan T that `semirelaxed_fused_gromov_wasserstein` finds among those whose first marginal is `p`
    and whose second is free. `M` has the feature costs between the two spaces. With `log`, it returns (value, log), and
    the log has the plan as "T". `symmetric`, `tol_abs` and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = solve_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
    return _value(found, log, is_exact=True)


@serving("ot.gromov")
def entropic_semirelaxed_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    epsilon: float = 0.1,
    symmetric: bool | None = None,
    G0: Any = None,
    max_iter: float = 1e4,
    tol: float = 1e-09,
    log: bool = False,
    verbose: bool = False,
    random_state: int = 0,
) -> Any:
    """Returns a semi-relaxed Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose first marginal is `p` and whose second is free, the plan T is a stationary point of

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    It is found by mirror descent with the step size 1 / epsilon, and the objective has no entropy. With `log`, it
    returns (plan, log). `symmetric` and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    found = solve_proximal(
        problem, Terms(rhos=SEMIRELAXED), positive(epsilon, "epsilon"), G0, Stopping(tol, max_iter, verbose)
    )
    return _plan(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_semirelaxed_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    epsilon: float = 0.1,
    symmetric: bool | None = None,
    G0: Any = None,
    max_iter: float = 1e4,
    tol: float = 1e-09,
    log: bool = False,
    verbose: bool = False,
    random_state: int = 0,
    **kwargs: Any,
) -> Any:
    """Returns the semi-relaxed Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    at the stationary plan T that `entropic_semirelaxed_gromov_wasserstein` finds among those whose first marginal is
    `p` and whose second is free. There is no entropy: 1 / epsilon is the step size of mirror descent. With `log`, it
    returns (value, log), and the log has the plan as "T". `symmetric` and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    found = solve_proximal(
        problem, Terms(rhos=SEMIRELAXED), positive(epsilon, "epsilon"), G0, Stopping(tol, max_iter, verbose)
    )
    return _value(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_semirelaxed_fused_gromov_wasserstein(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    epsilon: float = 0.1,
    alpha: float = 0.5,
    G0: Any = None,
    max_iter: float = 1e4,
    tol: float = 1e-09,
    log: bool = False,
    verbose: bool = False,
    random_state: int = 0,
) -> Any:
    """Returns a semi-relaxed fused Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans whose first marginal is `p` and whose second is free, the plan T is a stationary point of

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    `M` has the feature costs between the two spaces. T is found by mirror descent with the step size 1 / epsilon, and
    the objective has no entropy. With `log`, it returns (plan, log). `symmetric` and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    found = solve_proximal(
        problem, Terms(rhos=SEMIRELAXED), positive(epsilon, "epsilon"), G0, Stopping(tol, max_iter, verbose)
    )
    return _plan(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_semirelaxed_fused_gromov_wasserstein2(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    epsilon: float = 0.1,
    alpha: float = 0.5,
    G0: Any = None,
    max_iter: float = 1e4,
    tol: float = 1e-09,
    log: bool = False,
    verbose: bool = False,
    random_state: int = 0,
) -> Any:
    """Returns the semi-relaxed fused Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    at the stationary plan T that `entropic_semirelaxed_fused_gromov_wasserstein` finds among those whose first marginal
    is `p` and whose second is free. `M` has the feature costs between the two spaces. There is no entropy: 1 / epsilon
    is the step size of mirror descent. With `log`, it returns (value, log), and the log has the plan as "T".
    `symmetric` and `random_state` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    found = solve_proximal(
        problem, Terms(rhos=SEMIRELAXED), positive(epsilon, "epsilon"), G0, Stopping(tol, max_iter, verbose)
    )
    return _value(found, log, is_exact=False)


@serving("ot.gromov")
def partial_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    m: float | None = None,
    loss_fun: str = "square_loss",
    nb_dummies: int = 1,
    G0: Any = None,
    thres: int = 1,
    numItermax: float = 1e4,
    tol: float = 1e-08,
    symmetric: bool | None = None,
    warn: bool = True,
    log: bool = False,
    verbose: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns a partial Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans of total mass `m` whose marginals are at most `p` and `q`, the plan T is a stationary point of

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    It is found by conditional gradient (Frank-Wolfe). By default `m` is the smaller of the two sides' masses. With
    `log`, it returns (plan, log). `nb_dummies`, `thres`, `symmetric` and `warn` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = solve_partial(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
    return _plan(found, log, is_exact=True)


@serving("ot.gromov")
def partial_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    m: float | None = None,
    loss_fun: str = "square_loss",
    nb_dummies: int = 1,
    G0: Any = None,
    thres: int = 1,
    numItermax: float = 1e4,
    tol: float = 1e-07,
    symmetric: bool | None = None,
    warn: bool = False,
    log: bool = False,
    verbose: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns the partial Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    at the stationary plan T that `partial_gromov_wasserstein` finds among those of total mass `m` whose marginals are
    at most `p` and `q`. By default `m` is the smaller of the two sides' masses. With `log`, it returns (value, log),
    and the log has the plan as "T". `nb_dummies`, `thres`, `symmetric` and `warn` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = solve_partial(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
    return _value(found, log, is_exact=True)


@serving("ot.gromov")
def partial_fused_gromov_wasserstein(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    m: float | None = None,
    loss_fun: str = "square_loss",
    alpha: float = 0.5,
    nb_dummies: int = 1,
    G0: Any = None,
    thres: int = 1,
    numItermax: float = 1e4,
    tol: float = 1e-08,
    symmetric: bool | None = None,
    warn: bool = True,
    log: bool = False,
    verbose: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns a partial fused Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans of total mass `m` whose marginals are at most `p` and `q`, the plan T is a stationary point of

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    `M` has the feature costs between the two spaces. T is found by conditional gradient (Frank-Wolfe). By default `m`
    is the smaller of the two sides' masses. With `log`, it returns (plan, log). `nb_dummies`, `thres`, `symmetric` and
    `warn` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = solve_partial(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
    return _plan(found, log, is_exact=True)


@serving("ot.gromov")
def partial_fused_gromov_wasserstein2(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    m: float | None = None,
    loss_fun: str = "square_loss",
    alpha: float = 0.5,
    nb_dummies: int = 1,
    G0: Any = None,
    thres: int = 1,
    numItermax: float = 1e4,
    tol: float = 1e-07,
    symmetric: bool | None = None,
    warn: bool = False,
    log: bool = False,
    verbose: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns the partial fused Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    at the stationary plan T that `partial_fused_gromov_wasserstein` finds among those of total mass `m` whose marginals
    are at most `p` and `q`. `M` has the feature costs between the two spaces. By default `m` is the smaller of the two
    sides' masses. With `log`, it returns (value, log), and the log has the plan as "T". `nb_dummies`, `thres`,
    `symmetric` and `warn` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = solve_partial(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
    return _value(found, log, is_exact=True)


@serving("ot.gromov")
def entropic_partial_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    reg: float = 1.0,
    m: float | None = None,
    loss_fun: str = "square_loss",
    G0: Any = None,
    numItermax: int = 1000,
    tol: float = 1e-07,
    symmetric: bool | None = None,
    log: bool = False,
    verbose: bool = False,
) -> Any:
    """Returns an entropic partial Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans of total mass `m` whose marginals are at most `p` and `q`, the plan T is a stationary point of

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + reg sum T log T

    By default `m` is the smaller of the two sides' masses. With `log`, it returns (plan, log). `symmetric` has no
    effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = solve_partial(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
    return _plan(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_partial_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    reg: float = 1.0,
    m: float | None = None,
    loss_fun: str = "square_loss",
    G0: Any = None,
    numItermax: int = 1000,
    tol: float = 1e-07,
    symmetric: bool | None = None,
    log: bool = False,
    verbose: bool = False,
) -> Any:
    """Returns the entropic partial Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l]

    at the stationary plan T that `entropic_partial_gromov_wasserstein` finds among those of total mass `m` whose
    marginals are at most `p` and `q`. The entropy is not part of the value. By default `m` is the smaller of the two
    sides' masses. With `log`, it returns (value, log), and the log has the plan as "T". `symmetric` has no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = solve_partial(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
    return _value(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_partial_fused_gromov_wasserstein(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    reg: float = 1.0,
    m: float | None = None,
    loss_fun: str = "square_loss",
    alpha: float = 0.5,
    G0: Any = None,
    numItermax: int = 1000,
    tol: float = 1e-07,
    symmetric: bool | None = None,
    log: bool = False,
    verbose: bool = False,
) -> Any:
    """Returns an entropic partial fused Gromov-Wasserstein plan between the distance matrices `C1` and `C2`.

    Among the plans of total mass `m` whose marginals are at most `p` and `q`, the plan T is a stationary point of

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T> + reg sum T log T

    `M` has the feature costs between the two spaces. By default `m` is the smaller of the two sides' masses. With
    `log`, it returns (plan, log). `symmetric` has no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = solve_partial(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
    return _plan(found, log, is_exact=False)


@serving("ot.gromov")
def entropic_partial_fused_gromov_wasserstein2(
    M: Any,
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    reg: float = 1.0,
    m: float | None = None,
    loss_fun: str = "square_loss",
    alpha: float = 0.5,
    G0: Any = None,
    numItermax: int = 1000,
    tol: float = 1e-07,
    symmetric: bool | None = None,
    log: bool = False,
    verbose: bool = False,
) -> Any:
    """Returns the entropic partial fused Gromov-Wasserstein value between the distance matrices `C1` and `C2`.

    The value is

        alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    at the stationary plan T that `entropic_partial_fused_gromov_wasserstein` finds among those of total mass `m` whose
    marginals are at most `p` and `q`. The entropy is not part of the value. `M` has the feature costs between the two
    spaces. By default `m` is the smaller of the two sides' masses. With `log`, it returns (value, log), and the log has
    the plan as "T". `symmetric` has no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = solve_partial(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
    return _value(found, log, is_exact=False)

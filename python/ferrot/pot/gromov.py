"""Gromov-Wasserstein, as in `ot.gromov`. Each solve starts from the product plan, or from G0."""

from typing import Any

from . import _missing
from ._conventions import choice, logged, positive
from ._dispatch import serving
from ._matching import SEMIRELAXED, Matching, entries, of_fixed_mass, of_given_mass, proximally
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
    return logged(found.problem.library.out(found.plan), log, lambda: entries(found, False, is_exact))


def _value(found: Matching, log: bool, *, is_exact: bool) -> Any:
    return logged(found.problem.library.out(found.value), log, lambda: entries(found, True, is_exact))


def _entropic(problem: Quadratic, epsilon: float, solver: str, start: Any, stopping: Stopping) -> Matching:
    if choice("solver", solver, ("pgd", "ppa")) == "ppa":
        return proximally(problem, Terms(), positive(epsilon), start, stopping)
    return of_fixed_mass(problem, Terms(positive(epsilon)), start, stopping)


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
    """A stationary plan, by conditional gradient."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(), G0, stopping)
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
    """The objective at the plan of `gromov_wasserstein`."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(), G0, stopping)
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
    """A stationary plan, by conditional gradient, fused with the costs M."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(), G0, stopping)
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
    """The objective at the plan of `fused_gromov_wasserstein`."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(), G0, stopping)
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
    """A stationary plan with entropy, or with none under the solver "PPA"."""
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
    """The objective at the plan of `entropic_gromov_wasserstein`, without entropy."""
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
    """A stationary plan with entropy, or with none under the solver "PPA", fused with the costs M."""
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
    """The objective at the plan of `entropic_fused_gromov_wasserstein`, without entropy."""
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
    """A stationary plan whose second marginal is free."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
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
    """The objective at the plan of `semirelaxed_gromov_wasserstein`."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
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
    """A stationary plan whose second marginal is free, fused with the costs M."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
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
    """The objective at the plan of `semirelaxed_fused_gromov_wasserstein`."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    stopping = Stopping(tol_rel, max_iter, kwargs.get("verbose", False))
    found = of_fixed_mass(problem, Terms(rhos=SEMIRELAXED), G0, stopping)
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
    """A semi-relaxed plan by mirror descent, whose step is 1 / epsilon."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    found = proximally(problem, Terms(rhos=SEMIRELAXED), positive(epsilon), G0, Stopping(tol, max_iter, verbose))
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
    """The objective at the plan of `entropic_semirelaxed_gromov_wasserstein`, without entropy."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun)
    found = proximally(problem, Terms(rhos=SEMIRELAXED), positive(epsilon), G0, Stopping(tol, max_iter, verbose))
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
    """A semi-relaxed plan by mirror descent, whose step is 1 / epsilon, fused with the costs M."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    found = proximally(problem, Terms(rhos=SEMIRELAXED), positive(epsilon), G0, Stopping(tol, max_iter, verbose))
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
    """The objective at the plan of `entropic_semirelaxed_fused_gromov_wasserstein`, without entropy."""
    problem = Quadratic.of(C1, C2, p, None, loss_fun, M, alpha)
    found = proximally(problem, Terms(rhos=SEMIRELAXED), positive(epsilon), G0, Stopping(tol, max_iter, verbose))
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
    """A stationary plan of mass m."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = of_given_mass(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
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
    """The objective at the plan of `partial_gromov_wasserstein`."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = of_given_mass(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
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
    """A stationary plan of mass m, fused with the costs M."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = of_given_mass(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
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
    """The objective at the plan of `partial_fused_gromov_wasserstein`."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = of_given_mass(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose))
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
    """A stationary plan of mass m, with entropy."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = of_given_mass(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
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
    """The objective at the plan of `entropic_partial_gromov_wasserstein`, without entropy."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun)
    found = of_given_mass(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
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
    """A stationary plan of mass m, with entropy, fused with the costs M."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = of_given_mass(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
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
    """The objective at the plan of `entropic_partial_fused_gromov_wasserstein`, without entropy."""
    problem = Quadratic.of(C1, C2, p, q, loss_fun, M, alpha)
    found = of_given_mass(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose))
    return _value(found, log, is_exact=False)

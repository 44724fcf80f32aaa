"""Replacements for the building blocks of the Gromov-Wasserstein objective in `ot.gromov`.

They use the decomposition loss(x, y) = f1(x) + f2(y) - h1(x) h2(y) of Peyré, Cuturi and Solomon (2016).
"""

from typing import Any

from .._arrays import array_module
from .._conventions import choice
from .._quadratic import LOG_FLOOR
from .optim import solve_1d_linesearch_quad
from .utils import list_to_array

__all__ = ["gwggrad", "gwloss", "init_matrix", "solve_gromov_linesearch", "tensor_product"]


def init_matrix(
    C1: Any, C2: Any, p: Any, q: Any, loss_fun: str = "square_loss", nx: Any = None
) -> tuple[Any, Any, Any]:
    """Returns (constC, hC1, hC2), the parts of the Gromov-Wasserstein objective that do not depend on the plan.

    With loss(x, y) = f1(x) + f2(y) - h1(x) h2(y), constC[i, j] is (f1(C1) p)[i] + (f2(C2) q)[j], hC1 is h1(C1), and hC2
    is h2(C2).
    """
    C1, C2, p, q = list_to_array(C1, C2, p, q)
    if choice("loss_fun", loss_fun, ("square_loss", "kl_loss")) == "square_loss":
        return (C1**2 @ p)[:, None] + C2**2 @ q, C1, 2 * C2
    log = array_module(C1).log
    return ((C1 * log(C1 + LOG_FLOOR) - C1) @ p)[:, None] + C2 @ q, C1, log(C2 + LOG_FLOOR)


def tensor_product(constC: Any, hC1: Any, hC2: Any, T: Any, nx: Any = None) -> Any:
    """Returns the matrix of sum_kl loss(C1[i, k], C2[j, l]) T[k, l], for a plan `T` with the marginals p and q.

    `constC`, `hC1` and `hC2` come from `init_matrix(C1, C2, p, q)`.
    """
    return constC - hC1 @ T @ hC2.T


def gwloss(constC: Any, hC1: Any, hC2: Any, T: Any, nx: Any = None) -> Any:
    """Returns the Gromov-Wasserstein objective sum_ijkl loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] of the plan `T`.

    `constC`, `hC1` and `hC2` come from `init_matrix`.
    """
    return (tensor_product(constC, hC1, hC2, T) * T).sum()


def gwggrad(constC: Any, hC1: Any, hC2: Any, T: Any, nx: Any = None) -> Any:
    """Returns the gradient of the Gromov-Wasserstein objective `gwloss` at the plan `T`, for symmetric distances.

    `constC`, `hC1` and `hC2` come from `init_matrix`.
    """
    return 2 * tensor_product(constC, hC1, hC2, T)


def solve_gromov_linesearch(
    G: Any,
    deltaG: Any,
    cost_G: Any,
    C1: Any,
    C2: Any,
    M: Any,
    reg: float,
    alpha_min: float | None = None,
    alpha_max: float | None = None,
    nx: Any = None,
    symmetric: bool = False,
    **kwargs: Any,
) -> tuple[float, int, Any]:
    """Does an exact line search for the objective <M, G> + reg gwloss(G), from the plan `G` along `deltaG`.

    Returns (step size, 1, the objective after the step), where 1 is the count of evaluations. `cost_G` is the objective
    at `G`, and `C1` and `C2` are the `hC1` and `hC2` of `init_matrix`. The step size lies between `alpha_min` and
    `alpha_max`, by default 0 and 1.
    """
    moved = C1 @ deltaG @ C2.T
    curvature = -reg * (moved * deltaG).sum()
    slope = (M * deltaG).sum() - reg * ((moved * G).sum() + ((C1 @ G @ C2.T) * deltaG).sum())
    step = max(alpha_min or 0, min(solve_1d_linesearch_quad(curvature, slope), 1 if alpha_max is None else alpha_max))
    return step, 1, cost_G + step * (slope + step * curvature)

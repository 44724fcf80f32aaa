"""The Gromov-Wasserstein objective in pieces, for a loss of the form f1(x) + f2(y) - h1(x) h2(y)."""

from typing import Any

from .._arrays import functions
from .._conventions import choice
from .._quadratic import LOG_FLOOR
from .optim import solve_1d_linesearch_quad
from .utils import list_to_array

__all__ = ["gwggrad", "gwloss", "init_matrix", "solve_gromov_linesearch", "tensor_product"]


def init_matrix(
    C1: Any, C2: Any, p: Any, q: Any, loss_fun: str = "square_loss", nx: Any = None
) -> tuple[Any, Any, Any]:
    """The matrix (f1(C1) p)_i + (f2(C2) q)_j, and h1(C1) and h2(C2)."""
    C1, C2, p, q = list_to_array(C1, C2, p, q)
    if choice("loss_fun", loss_fun, ("square_loss", "kl_loss")) == "square_loss":
        return (C1**2 @ p)[:, None] + C2**2 @ q, C1, 2 * C2
    log = functions(C1).log
    return ((C1 * log(C1 + LOG_FLOOR) - C1) @ p)[:, None] + C2 @ q, C1, log(C2 + LOG_FLOOR)


def tensor_product(constC: Any, hC1: Any, hC2: Any, T: Any, nx: Any = None) -> Any:
    """For each pair (i, j), the sum of loss(C1[i, k], C2[j, l]) T[k, l]. The first three are from `init_matrix`."""
    return constC - hC1 @ T @ hC2.T


def gwloss(constC: Any, hC1: Any, hC2: Any, T: Any, nx: Any = None) -> Any:
    """The objective at the plan T."""
    return (tensor_product(constC, hC1, hC2, T) * T).sum()


def gwggrad(constC: Any, hC1: Any, hC2: Any, T: Any, nx: Any = None) -> Any:
    """The objective's gradient at the plan T, for symmetric matrices."""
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
    """The best step from G along deltaG for <M, G> + reg gwloss, a count of 1, and the objective there.

    C1 and C2 are the h1 and h2 of `init_matrix`.
    """
    moved = C1 @ deltaG @ C2.T
    curvature = -reg * (moved * deltaG).sum()
    slope = (M * deltaG).sum() - reg * ((moved * G).sum() + ((C1 @ G @ C2.T) * deltaG).sum())
    step = max(alpha_min or 0, min(solve_1d_linesearch_quad(curvature, slope), 1 if alpha_max is None else alpha_max))
    return step, 1, cost_G + step * (slope + step * curvature)

"""Products of an entropic plan with a matrix of features, differentiable to any order.

    plan_ij = exp(u_i + v_j - cost_ij / reg)

The log scalings u and v are called `logs`. A product is only ever evaluated at the solver's solution, so an
implementation may use the solver's own plan for its value, and its tensor arguments only for the derivatives.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .. import _native
from .._inputs import detached
from .blocks import by_rows
from .costs import BILINEAR, as_squared_distance, costs_between, row_width
from .implicit import saved_tensors

# The largest point dimension D at which a plan's derivatives are computed on the solver's device, as products of the
# plan with polynomials in the coordinates. A second derivative multiplies the plan by about D^2 features, so in higher
# dimensions it is faster to form blocks of costs on the CPU.
MAX_POLYNOMIAL_DIMENSIONS = 48
# When a derivative is expanded into products of the plan with polynomial features, the approximate number of feature
# columns in one pass, which bounds the memory used.
FEATURES_PER_PASS = 64
# In a differentiable plan, costs from this value up forbid their pair as inf does, because derivatives of `cost / reg`
# in reg would overflow.
HUGE_COST = 1e150


class PlanProducts(Protocol):
    """The interface for multiplying an entropic plan by features, differentiably in its costs, scalings and reg."""

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        """Returns `plan @ features`, or `plan.T @ features` if `transposed`.

        `plan_ij = exp(logs[0][i] + logs[1][j] - cost_ij / reg)`, and `geometry` is a list of the cost matrix or of the
        two clouds.
        """


def gibbs_plan(costs: Tensor, logs: Sequence[Tensor], reg: Tensor) -> Tensor:
    """Returns the dense plan `exp(logs[0][i] + logs[1][j] - costs[i, j] / reg)`, with 0 for forbidden pairs."""
    is_allowed = costs < HUGE_COST
    return (logs[0][:, None] + logs[1] - costs.where(is_allowed, 0.0) / reg).where(is_allowed, -math.inf).exp()


class OfMatrix:
    """Differentiable `plan @ features` for a problem on a cost matrix, by forming the dense plan in PyTorch."""

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        plan = gibbs_plan(geometry[0], logs, reg)
        return (plan.T if transposed else plan) @ features


class OfCloudsInBlocks:
    """Differentiable `plan @ features` between two clouds under any metric, on the CPU one block of rows at a time."""

    def __init__(self, metric: str) -> None:
        self.metric = metric

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        def block(x: Tensor, rows: Tensor, y: Tensor, columns: Tensor, reg: Tensor, features: Tensor) -> Tensor:
            return gibbs_plan(costs_between(x, y, self.metric), (rows, columns), reg) @ features

        own, other = int(transposed), int(not transposed)
        shared = [geometry[other], logs[other], reg, features]
        return by_rows(block, [geometry[own], logs[own]], shared, row_width(geometry[other], self.metric))


class OfCloudsOnDevice:
    """Differentiable `plan @ features` between two clouds under "sqeuclidean" or "cosine", on the solver's device.

    The log of such a plan is bilinear in the points. So every derivative is a product of the solver's own plan with
    features that are polynomials in the coordinates.
    """

    def __init__(self, solved: _native.Solved, metric: str) -> None:
        self.solved, self.metric = solved, metric

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        x, y = as_squared_distance(geometry[0], geometry[1], self.metric)
        exponent = [logs[0] - x.square().sum(1) / reg, logs[1] - y.square().sum(1) / reg, 2 * x / reg, y]
        return _WeightedProduct.apply(
            self.solved, transposed, features, *(_swapped(exponent) if transposed else exponent)
        )


def between_clouds(solved: _native.Solved, metric: str, dimension: int) -> PlanProducts:
    """Chooses where differentiable `plan @ features` runs for two clouds: the solver's device, or CPU row blocks."""
    return (
        OfCloudsOnDevice(solved, metric)
        if metric in BILINEAR and dimension <= MAX_POLYNOMIAL_DIMENSIONS
        else OfCloudsInBlocks(metric)
    )


def _swapped(pairs: Sequence[Tensor]) -> list[Tensor]:
    """Reorders `[row_0, column_0, row_1, column_1, ...]` to put each column tensor first, for the transposed plan."""
    return [pairs[at ^ 1] for at in range(len(pairs))]


class _WeightedProduct(torch.autograd.Function):
    """The autograd function `out_i = sum_j plan_ij <U_i, V_j> ... features_j`, with any number of factors `<U_i, V_j>`.

    Its derivatives have the same form, so the backward pass calls the function itself. The tensors after `features`
    come in pairs, one for the rows and one for the columns: first r and c, then P and Q, such that
    `log plan_ij = r_i + c_j + <P_i, Q_j>`, and then each factor's U and V. The forward pass uses the solver's plan, so
    r, c, P and Q matter only to the derivatives.
    """

    @staticmethod
    def forward(solved: _native.Solved, transposed: bool, features: Tensor, *pairs: Tensor) -> Tensor:
        values, factors = detached(features), detached(pairs[4:])
        total = np.zeros((len(pairs[0]), values.shape[1]))
        # Expand the product of the dot products <U_i, V_j> into a sum, with a term for each choice of one coordinate
        # from every factor. Each term separates into a row part and a column part, so it is a plain plan product.
        terms = np.array(list(np.ndindex(*(factor.shape[1] for factor in factors[::2]))), int)
        for choices in np.array_split(
            terms, min(len(terms), math.ceil(len(terms) * values.shape[1] / FEATURES_PER_PASS))
        ):
            rows, columns = np.ones((len(total), len(choices))), np.ones((len(values), len(choices)))
            for row_factor, column_factor, chosen in zip(factors[::2], factors[1::2], choices.T, strict=True):
                rows, columns = rows * row_factor[:, chosen], columns * column_factor[:, chosen]
            weighted = (columns[:, :, None] * values[:, None]).reshape(len(values), -1)
            total += np.einsum("it,itk->ik", rows, solved.apply(transposed, weighted).reshape(*rows.shape, -1))
        return torch.from_numpy(total)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.solved, ctx.transposed = inputs[:2]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        (output, features, *pairs), (needs_features, *needs) = saved_tensors(ctx), ctx.needs_input_grad[2:]

        def product(at_columns: bool, values: Tensor, pairs: Sequence[Tensor]) -> Tensor:
            return _WeightedProduct.apply(
                ctx.solved, ctx.transposed != at_columns, values, *(_swapped(pairs) if at_columns else pairs)
            )

        in_features = product(True, grad_output, pairs) if needs_features or needs[1] else None
        in_pairs = [(grad_output * output).sum(1), None if in_features is None else (features * in_features).sum(1)]
        for at in range(2, len(pairs)):
            # The gradient in U or V drops the factor <U_i, V_j> that weights the plan. The gradient in P or Q
            # (`at` < 4), from the term <P_i, Q_j> of the log plan, keeps all factors. Both add the new factor
            # <grad_output_i, features_j>.
            kept = pairs if at < 4 else pairs[: at & ~1] + pairs[(at | 1) + 1 :]
            in_pairs.append(product(at % 2 == 1, pairs[at ^ 1], [*kept, grad_output, features]) if needs[at] else None)
        return None, None, in_features, *in_pairs
